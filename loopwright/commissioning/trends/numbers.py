"""Cells to numbers, whatever the decimal mark and the thousands separator."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from loopwright.commissioning.trends.cells import Cells, Floats

_NUMBER = re.compile(
    r"(?P<sign>[-+(]?)(?P<digits>\d{1,3}(?:[ ']\d{3})+(?:[.,]\d+)?|\d+(?:[.,]\d+)*\.?|[.,]\d+)"
    r"(?P<exponent>[eE][-+]?\d+)?(?P<tail>[-)]?)"
    r" ?(?P<unit>(?!.*\d\d)(?:[%°]|(?![eE]$)[^\W\d_])[\w%°/^]{0,9})?"
)
_THOUSANDS = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_SWITCH = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_MISSING = re.compile(
    r"|-+|\?+|\*+|#+|#[\w/]+[!?]?|null|none|nil|[-+]?(?:nan|inf|infinity)|n/?a|\\n|bad.*|no ?data|i/o timeout"
    r"|comm fail|not connect.*|shutdown|error|invalid|missing|pt created|scan off|calc failed",
    re.IGNORECASE,
)
_LONGEST = 60
_EVIDENCE_ROWS = 5000


@dataclass(frozen=True)
class Notation:
    """The decimal mark of a file, if known. One that the user `stated` overrules what a column suggests."""

    mark: str | None
    stated: bool = False


def _parts(cell: str) -> re.Match[str] | None:
    if len(cell) > _LONGEST:
        return None
    tidy = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'").strip(" \t\0")
    match = _NUMBER.fullmatch(tidy)
    return match if match and (match["sign"] == "(") == (match["tail"] == ")") else None


def is_number(cell: str) -> bool:
    match = _parts(cell)
    return match is not None and any(_value(match, mark) is not None for mark in ".,")


def is_switch(cell: str) -> bool:
    return cell.strip().lower() in _SWITCH


def is_missing(cell: str) -> bool:
    """Whether a cell is one of the usual ways to say that there is no value."""
    return _MISSING.fullmatch(cell.strip()) is not None


def _value(match: re.Match[str], mark: str) -> float | None:
    whole, _, fraction = match["digits"].replace(" ", "").replace("'", "").partition(mark)
    if _THOUSANDS[_OTHER[mark]].fullmatch(whole):
        whole = whole.replace(_OTHER[mark], "")
    if not (whole + fraction).isdecimal():
        return None
    size = float(f"{whole}.{fraction}{match['exponent'] or ''}")
    return -size if match["sign"] == "-" or match["tail"] else size


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark under which more of these cells are numbers. `1,234` and `12` are no evidence."""
    lead = 0
    for cell in cells:
        if match := _parts(cell):
            lead += (_value(match, ".") is not None) - (_value(match, ",") is not None)
    return None if lead == 0 else "." if lead > 0 else ","


def _column_mark(cells: Cells, notation: Notation) -> str:
    if notation.stated and notation.mark:
        return notation.mark
    marked = [cell for cell in cells.text if "," in cell or "." in cell]
    marked = marked[:: len(marked) // _EVIDENCE_ROWS + 1]
    if mark := decimal_mark(marked):
        return mark
    for cell in filter(is_number, marked):
        if notation.mark == "," and "." not in cell:
            return ","
        if notation.mark == "." or (notation.mark is None and "," not in cell):
            return "."
        raise cells.error(
            cells.text.index(cell),
            "could hold a decimal mark or a thousands separator; give --decimal comma or --decimal point",
        )
    return "."


def parse_numbers(cells: Cells, notation: Notation) -> Floats:
    """The cells as numbers, with NaN for each that holds none."""
    mark = _column_mark(cells, notation)
    unusual: dict[str, float] = {}
    units: set[str] = set()

    def slowly(cell: str) -> float:
        match = _parts(cell)
        if match is None:
            return _SWITCH.get(cell.strip().lower(), math.nan)
        value = _value(match, mark)
        if value is None and _value(match, _OTHER[mark]) is not None:
            raise cells.error(cells.text.index(cell), f"is in a column whose decimal mark is '{mark}'")
        if match["unit"]:
            units.add(match["unit"])
            if len(units) > 1:
                raise cells.error(cells.text.index(cell), f"mixes units: {' and '.join(sorted(units))}")
        return math.nan if value is None else value

    def number(cell: str) -> float:
        try:
            return float(cell if mark == "." else cell.replace(".", "?").replace(",", "."))
        except ValueError:
            if cell not in unusual:
                unusual[cell] = slowly(cell)
            return unusual[cell]

    values = np.fromiter(map(number, cells.text), np.float64, len(cells.text))
    # Some loggers write the largest float32, 3.4e38, for a failed reading.
    values[~(np.abs(values) < 1e30)] = np.nan
    return values
