"""Dates and times of day to seconds.

Cells that differ only in their digits share a shape. Each shape is matched once, and its digits are then
read for all its cells together, which is what makes a million rows quick.
"""

import re
import unicodedata
from collections import defaultdict

import numpy as np

from loopwright.commissioning.trends.cells import Cells, Floats
from loopwright.commissioning.trends.options import DATE_ORDERS, ReadOptions

_DAY = 86400.0
_LONGEST = 60
_ZEROED = str.maketrans("123456789", "0" * 9)
# The first letters of the months in English, German, French, Spanish, Italian and Dutch.
_MONTHS = (
    "jan jän ene gen", "feb fév fev", "mar mär mrz mrt maa", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aoû ago", "sep set", "oct okt ott", "nov", "dec dez déc dic",
)  # fmt: skip
_WORD = r"[^\W\d_]{3,10}"
_STAMP = re.compile(
    rf"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? |{_WORD}, )?"
    rf"(?:(?P<first>0{{1,2}}|0{{4}}|{_WORD})(?P<gap>[-/.年] ?| )(?P<second>0{{1,2}}|{_WORD})"
    r"(?:[-/.,月] ?| )(?P<third>0{4}|0{1,2})[.日]?|(?P<packed>0{8})(?=[t _]0))(?:$|[t_-]|,? +))?"
    r"(?:(?:(?P<hour>0{1,3}):(?P<minute>0{1,2})(?::(?P<seconds>0{1,2}))?"
    r"|(?<=0[t _])(?P<hour2>00)\.?(?P<minute2>00)\.?(?P<seconds2>00))"
    r"(?:[.,;:](?P<fraction>0{1,9}))?(?: ?(?P<half>[ap])\.? ?m\.?)?"
    r" ?(?:z|utc|gmt|(?P<zone>[a-z]{1,3}t))?(?:(?P<sign>[-+])(?P<zone_hour>00)(?::?(?P<zone_minute>00))?)?)?"
)
_SUMMER_ZONES = frozenset(("cest", "eest", "west", "bst", "edt", "cdt", "mdt", "pdt", "adt", "aedt", "nzdt"))
# Digits alone, such as `1 234 56` or `1.234,56`, are more likely a number than a date.
_NUMBER_LIKE = re.compile(r"0+ 0+[ .,]0+|0+\.0+,0+|0+ 0+")


def _month(word: str) -> int:
    return next((n for n, names in enumerate(_MONTHS, 1) if word.startswith(tuple(names.split()))), 0)


def _tidy(text: str) -> str:
    return text.lower() if text.isascii() else unicodedata.normalize("NFKC", text).lower()


def _match(shape: str) -> re.Match[str] | None:
    match = _STAMP.fullmatch(shape) if 0 < len(shape) <= _LONGEST else None
    if match is None or _NUMBER_LIKE.fullmatch(shape):
        return None
    words = [part for part in (match["first"], match["second"]) if part and part.isalpha()]
    return match if len(words) < 2 and all(map(_month, words)) else None


def stamp_kind(cell: str) -> str | None:
    """`date`, `clock` or `stamp` (both), or None for a cell that is none of them."""
    match = _match(_tidy(cell.strip()).translate(_ZEROED))
    if match is None:
        return None
    has_date, has_clock = match["first"] or match["packed"], match["hour"] or match["hour2"]
    return "stamp" if has_date and has_clock else "date" if has_date else "clock"


class _Fields:
    """The numbers in a column of stamps, before it is known which of them is the day."""

    def __init__(self, cells: Cells) -> None:
        size = len(cells.text)
        self.date = np.zeros((3, size), np.int32)
        self.clock = np.full(size, np.nan)
        self.dated = np.zeros(size, bool)
        self.orders = list(DATE_ORDERS)
        self.two_part_clock = self.minutes_and_seconds = False
        joined = _tidy("\n".join(cell.strip().replace("\n", " ") for cell in cells.text))
        text = joined.split("\n")
        rows_by_shape = defaultdict(list)
        for row, shape in enumerate(joined.translate(_ZEROED).split("\n")[:size]):
            rows_by_shape[shape].append(row)
        for shape, rows in rows_by_shape.items():
            if match := _match(shape):
                raw = "".join([text[row] for row in rows]).encode("ascii", "replace")
                self._read(match, np.array(rows), np.frombuffer(raw, np.uint8).reshape(len(rows), -1))

    def _read(self, match: re.Match[str], rows: np.ndarray, characters: np.ndarray) -> None:
        def field(*names: str) -> Floats:
            name = next((name for name in names if match[name]), None)
            if name is None or match[name].isalpha():
                return np.full(len(rows), _month(match[name]) if name else 0.0)
            digits = characters[:, match.start(name) : match.end(name)] - ord("0")
            return np.asarray(digits @ 10.0 ** np.arange(digits.shape[1])[::-1])

        if match["packed"]:
            packed = field("packed")
            self.date[:, rows] = packed // 10000, packed // 100 % 100, packed % 100
        else:
            self.date[:, rows] = field("first"), field("second"), field("third")
        if match["packed"] or match["first"]:
            self.dated[rows] = True
            self.orders = [order for order in self.orders if order in _possible_orders(match)]
        hour, minute, seconds = (field(name, f"{name}2") for name in ("hour", "minute", "seconds"))
        if match["hour"] and not match["seconds"] and match["fraction"]:
            # Spreadsheets show a stamp that has a fraction as mm:ss.0, and save it so.
            hour, minute, seconds = seconds, hour, minute
            self.minutes_and_seconds = True
        elif match["hour"] and not match["seconds"] and not match["half"]:
            self.two_part_clock = True
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"] == "p")
        zone = 3600 * field("zone_hour") + 60 * field("zone_minute")
        zone = (-zone if match["sign"] == "-" else zone) + 3600 * (match["zone"] in _SUMMER_ZONES)
        fraction = field("fraction") / 10 ** len(match["fraction"] or "")
        clock = 3600 * hour + 60 * minute + seconds + fraction - zone
        in_day = (hour <= 24) | ~self.dated[rows]  # with no date, the hours may be elapsed ones
        self.clock[rows] = np.where(in_day & (minute < 60) & (seconds < 61), clock, np.nan)

    def seconds(self, order: str) -> Floats:
        """Seconds since 1970 when the date is read in this order, with NaN where that gives no date."""
        year, month, day = (self.date[order.index(part)].astype(np.int64) for part in "ymd")
        year = np.where(year < 70, year + 2000, np.where(year < 100, year + 1900, year))
        months = (year - 1970) * 12 + month - 1
        first, following = (
            (months + n).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) for n in (0, 1)
        )
        valid = self.dated & (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
        return np.where(valid, (first + day - 1) * _DAY + self.clock, np.nan)


def _possible_orders(match: re.Match[str]) -> tuple[str, ...]:
    if match["packed"] or match["first"] == "0000":
        return ("ymd",)
    if match["first"].isalpha():
        return ("mdy",)
    if match["second"].isalpha():
        return ("dmy",)
    return ("dmy", "mdy") if len(match["third"]) == 4 else DATE_ORDERS


def _runs_on(seconds: Floats, fields: _Fields) -> bool:
    """Whether the record passes each midnight at about its usual pace."""
    valid = np.isfinite(seconds)
    steps = np.abs(np.diff(seconds[valid]))
    new_day = np.diff(fields.date[:, valid]).any(axis=0)
    return bool((~new_day).any() and steps[new_day].max(initial=0) <= 10 * steps[~new_day].max())


def _dated(cells: Cells, fields: _Fields, stated: str | None) -> Floats:
    orders = [stated] if stated in fields.orders and stated else fields.orders
    if not orders:
        raise cells.error(
            int(fields.dated.argmax()), "begins a column whose dates are written in several ways"
        )
    readings = {order: fields.seconds(order) for order in orders}
    failures = {order: np.isnan(seconds) & fields.dated for order, seconds in readings.items()}
    fewest = min(failures.values(), key=np.count_nonzero)
    if fewest.sum() > 0.01 * fields.dated.sum() + 1 or fewest.sum() == fields.dated.sum():
        raise cells.error(int(fewest.argmax()), f"is not a date and time in the order {' or '.join(orders)}")
    readings = {order: readings[order] for order in orders if failures[order].sum() == fewest.sum()}
    first, *others = readings.values()
    # Within one day every order gives the same intervals, and only intervals matter.
    if all(np.nanmax(other - first) - np.nanmin(other - first) < 1 for other in others):
        return first
    smooth = [seconds for seconds in readings.values() if _runs_on(seconds, fields)]
    if smooth:
        return smooth[0]
    choices = " or ".join(f"--dates {order}" for order in readings)
    raise cells.error(int(fields.dated.argmax()), f"could have the day or the month first; give {choices}")


def _undated(cells: Cells, fields: _Fields, unit: str | None) -> Floats:
    clock, wrap = fields.clock, 3600.0 if fields.minutes_and_seconds else _DAY
    valid = np.isfinite(clock)
    if fields.two_part_clock and np.all(clock[valid] % 60 == 0):
        if unit not in ("s", "min"):
            raise cells.error(
                int(valid.argmax()),
                "could be hours:minutes or minutes:seconds; give --time-unit min or --time-unit s",
            )
        if unit == "s":
            clock, wrap = clock / 60, 3600.0
    if clock[valid].max(initial=0) < wrap:
        clock[valid] = np.unwrap(clock[valid], period=wrap)
    return clock


def parse_stamps(cells: Cells, options: ReadOptions) -> Floats:
    """Seconds from an arbitrary origin, with NaN for each cell that holds no time."""
    fields = _Fields(cells)
    if fields.dated.any():
        return _dated(cells, fields, options.dates)
    return _undated(cells, fields, options.time_unit)
