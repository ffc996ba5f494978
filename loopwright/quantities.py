"""Numbers and durations as people type them."""

import math
import re

from loopwright.errors import InputError

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_PLAIN = re.compile(_NUMBER, re.ASCII)
_TERM = re.compile(rf"({_NUMBER}) *([a-zµ]*) *", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d")
_LONGEST = 100
_SECONDS = {
    name: seconds
    for seconds, names in {
        1e-6: "us µs",
        1e-3: "ms msec",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for name in names.split()
}


def _tidy(text: str) -> str:
    """Undo what word processors do to a number, and refuse what cannot be one."""
    if len(text) > _LONGEST:
        raise InputError(f"'{text[:20]}...' is too long to be a number")
    text = " ".join(text.replace("\u2212", "-").split())
    if _DECIMAL_COMMA.match(text):
        raise InputError(f"'{text}' has a decimal comma; write '{text.replace(',', '.', 1)}'")
    return text


def _finite(value: float, text: str) -> float:
    if not math.isfinite(value):
        raise InputError(f"'{text}' is too large")
    return value


def parse_number(text: str) -> float:
    """A finite number such as `12`, `-0.5` or `1e-3`."""
    text = _tidy(text)
    if not _PLAIN.fullmatch(text):
        raise InputError(f"'{text}' is not a number")
    return _finite(float(text), text)


def parse_duration(text: str) -> float:
    """Seconds, from `90`, `90 s`, `1.5min` or `1 min 30 s`."""
    text = _tidy(text)
    if _PLAIN.fullmatch(text):
        return _finite(float(text), text)
    lower, position, total = text.lower(), 0, 0.0
    while True:
        term = _TERM.match(lower, position)
        if term is None or term[2] not in _SECONDS or (position and term[1][0] in "+-"):
            raise InputError(
                f"'{text}' is not a duration; write seconds, or a number with ms, s, min, h or d"
            )
        factor = _SECONDS[term[2]]
        # Dividing makes 100 ms the very same float as 0.1 s.
        total += abs(float(term[1]) * factor if factor >= 1 else float(term[1]) / round(1 / factor))
        position = term.end()
        if position == len(lower):
            return _finite(-total if lower.startswith("-") else total, text)


def format_duration(seconds: float) -> str:
    """A duration in the largest unit that shows it as a whole number, readable by `parse_duration`."""
    for unit in ("d", "h", "min"):
        if seconds >= _SECONDS[unit] and seconds % _SECONDS[unit] == 0:
            return f"{seconds / _SECONDS[unit]:.10g} {unit}"
    return f"{seconds * 1000:.10g} ms" if 0 < seconds < 1 else f"{seconds:.10g} s"
