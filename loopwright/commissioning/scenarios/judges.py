"""Judges an expectation on a recording that arrives in pieces, so that memory does not grow with the run."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from loopwright.commissioning.scenarios.loops import setpoints
from loopwright.config.convert import parse_scalar
from loopwright.config.scenarios import Expectation, last_scan
from loopwright.engine import BAD
from loopwright.engine.catalog import Catalog, Tag
from loopwright.engine.layout import Image
from loopwright.errors import InputError
from loopwright.quantities import format_duration
from loopwright.runtime.recording import Recording
from loopwright.schema import Rule, is_enum

_SETTLING_BAND = 0.02  # of the step
_ROUNDING = 1e-9  # relative; two numbers this close are equal


@dataclass
class Verdict:
    """How one condition fared. `margin` is the room left as a fraction of the limit, negative on failure."""

    tag: str
    condition: str
    expected: str
    passed: bool
    found: str
    value: float | None
    time: float | None
    margin: float | None
    window: tuple[float, float]
    place: str
    description: str
    levels: list[float] = field(default_factory=list)  # the limits, for a plot to draw


class _Finding(NamedTuple):
    passed: bool
    text: str
    value: float | None = None
    time: float | None = None
    margin: float | None = None


class _Sample(NamedTuple):
    time: float
    value: float


def _when(time: float) -> str:
    return f"{time:.10g} s"


def _room(value: float, low: float, high: float) -> float | None:
    """How far inside its limits a value is, in half widths of a range or in parts of a single limit."""
    scale = (high - low) / 2 if math.isfinite(high - low) else abs(low if math.isfinite(low) else high)
    room = min(value - low, high - value) / (scale or 1.0)
    return room if math.isfinite(room) else None


class Judge:
    """One condition of an expectation. It keeps the first, last and extreme samples of its window."""

    def __init__(self, expectation: Expectation, condition: str, catalog: Catalog, duration: float) -> None:
        self.expectation, self.condition, self.limit = (
            expectation,
            condition,
            expectation.conditions[condition],
        )
        self.tag, self.scan = _scalar(catalog, expectation.tag), catalog.scan
        self.unit, self.scans = catalog.unit(self.tag), expectation.scans(catalog.scan, duration)
        self.window = (self.scans.start * self.scan, (self.scans.stop - 1) * self.scan)
        self.tags = [self.tag.name]
        self.levels: list[float] = []
        self.count, self.total = 0, 0.0
        self.first = self.last = _Sample(math.nan, math.nan)
        self.highest, self.lowest = _Sample(math.nan, -math.inf), _Sample(math.nan, math.inf)
        self.bad: tuple[str, float] | None = None  # the first bad sample's tag and time
        self.last_is_bad = False
        if self.scans.stop - 1 > last_scan(duration, self.scan) or self.window[0] > duration + self.scan / 2:
            raise InputError(f"its window must lie within the scenario's {format_duration(duration)}")
        if not self.scans:
            raise InputError("checks nothing: no scan falls in its window")
        self.wording = self.prepare(catalog)

    def prepare(self, catalog: Catalog) -> str:
        """Read the limit, and put the condition in words."""
        raise NotImplementedError

    def take(self, piece: Recording, rows: slice) -> None:
        """Note those rows of the piece, which lie in the window."""

    def finding(self) -> _Finding:
        raise NotImplementedError

    def spoiled(self) -> tuple[str, float] | None:
        return self.bad

    def show(self, value: float) -> str:
        if self.tag.field.type is float or not math.isfinite(value) or value % 1:
            return f"{value:.6g} {self.unit}".strip()
        typed = self.tag.convert(value)
        return str(getattr(typed, "name", typed)).lower()

    def need_scans(self, count: int) -> None:
        if len(self.scans) < count:
            raise InputError(f"{self.condition}: checks nothing in a window of one scan")

    def feed(self, piece: Recording) -> None:
        start, stop = np.searchsorted(
            piece.time, [self.window[0] - self.scan / 2, self.window[1] + self.scan / 2]
        )
        if start == stop:
            return
        rows = slice(int(start), int(stop))
        time, values = piece.time[rows], piece[self.tag.name][rows]
        for name in self.tags:
            bad = (piece.quality(name)[rows] == BAD) | np.isnan(piece[name][rows])
            if bad.any() and self.bad is None:
                self.bad = name, float(time[bad.argmax()])
        self.last_is_bad = piece.quality(self.tag.name)[stop - 1] == BAD
        if not self.count:
            self.first = _Sample(float(time[0]), float(values[0]))
        with np.errstate(all="ignore"):  # a limit that is off reads as infinity
            self.take(piece, rows)
            self.count, self.total = self.count + len(time), self.total + float(values.sum())
        self.last = _Sample(float(time[-1]), float(values[-1]))
        if values.max() > self.highest.value:
            self.highest = _Sample(float(time[values.argmax()]), float(values.max()))
        if values.min() < self.lowest.value:
            self.lowest = _Sample(float(time[values.argmin()]), float(values.min()))

    def _window_in_words(self) -> str:
        expectation = self.expectation
        times = {word: getattr(expectation, word) for word in ("at", "after", "before", "within")}
        return "".join(f" {word} {format_duration(time)}" for word, time in times.items() if time is not None)

    def verdict(self) -> Verdict:
        if not self.count:
            finding = _Finding(False, "no sample fell in its window")
        elif bad := self.spoiled():
            finding = _Finding(False, f"{bad[0]} was bad at {_when(bad[1])}", time=bad[1])
        else:
            finding = self.finding()
        return Verdict(
            self.tag.name,
            self.condition,
            f"{self.tag.name} {self.wording}{self._window_in_words()}",
            bool(finding.passed),
            finding.text,
            finding.value if finding.value is not None and math.isfinite(finding.value) else None,
            finding.time,
            finding.margin,
            self.window,
            self.expectation.place,
            self.expectation.description,
            self.levels,
        )

    def excess(self, value: float, low: float, high: float) -> str:
        """The tail of a finding: by how much the value misses its limits."""
        if low <= value <= high or self.tag.field.type is not float:
            return ""
        return f", {low - value:.4g} too low" if value < low else f", {value - high:.4g} too high"

    def wanted(self) -> float:
        """The limit, where it is a value of the tag's own type."""
        rule = self.tag.field.rule
        try:
            return float(parse_scalar(self.limit, self.tag.field.type, Rule(unit=rule.unit, off=rule.off)))
        except InputError as error:
            raise InputError(f"{self.condition}: {self.tag.name}: {error}") from None


def _scalar(catalog: Catalog, name: str) -> Tag:
    if catalog[name].field.dimensions:
        raise InputError(f"'{name}' is an array, and an expectation judges one number")
    return catalog[name]


def _tolerance(value: float) -> float:
    return _ROUNDING * max(1.0, abs(value)) if math.isfinite(value) else 0.0


class _Throughout(Judge):
    """between, above, below and equals."""

    def prepare(self, catalog: Catalog) -> str:
        self.outside: float | None = None
        if self.condition == "between":
            self.low, self.high = self.levels = list(self.limit)
            wording = f"between {self.low:.10g} and {self.high:.10g} {self.unit}"
        elif self.condition == "equals":
            self.levels = [value := self.wanted()]
            self.low, self.high = value - _tolerance(value), value + _tolerance(value)
            wording = f"equals {self.show(value)}"
        else:
            self.levels, self.low, self.high = [self.limit], -math.inf, math.inf
            if self.condition == "above":
                self.low = math.nextafter(self.limit, math.inf)
            else:
                self.high = math.nextafter(self.limit, -math.inf)
            wording = f"{self.condition} {self.limit:.10g} {self.unit}"
        kind = self.tag.field.type
        states = list(kind) if is_enum(kind) else [0, 1] if kind is bool else []
        if states and all(self.low <= state <= self.high for state in states):
            raise InputError(f"{self.condition}: checks nothing: every state of {self.tag.name} meets it")
        return wording.strip()

    def take(self, piece: Recording, rows: slice) -> None:
        values = piece[self.tag.name][rows]
        outside = (values < self.low) | (values > self.high)
        if self.outside is None and outside.any():
            self.outside = float(piece.time[rows][outside.argmax()])

    def finding(self) -> _Finding:
        too_high = self.highest.value - self.high > self.low - self.lowest.value
        time, value = self.highest if too_high else self.lowest
        graded = self.condition != "equals" and self.tag.field.type is float
        low, high = (round(limit, 300) for limit in (self.low, self.high))  # just above zero is zero
        margin = _room(value, low, high) if graded else None
        if self.outside is None:
            ends = dict.fromkeys(self.show(sample.value) for sample in (self.lowest, self.highest))
            return _Finding(True, " to ".join(ends), value, time, margin)
        text = f"{self.show(value)} at {_when(time)}{self.excess(value, low, high)}"
        since = f"; first outside at {_when(self.outside)}" * (self.outside != time)
        return _Finding(False, text + since, value, time, margin)


class _Statistic(Judge):
    """final, peak, trough and mean."""

    def prepare(self, catalog: Catalog) -> str:
        self.levels = list(self.limit)
        name = "final value" if self.condition == "final" else self.condition
        return f"{name} between {self.limit[0]:.10g} and {self.limit[1]:.10g} {self.unit}".strip()

    def spoiled(self) -> tuple[str, float] | None:
        if self.condition == "final":
            return (self.tag.name, self.last.time) if self.last_is_bad else None
        return self.bad

    def finding(self) -> _Finding:
        samples = {"final": self.last, "peak": self.highest, "trough": self.lowest}
        time, value = samples.get(self.condition, (None, self.total / self.count))
        low, high = self.limit
        text = (
            self.show(value) + ("" if time is None else f" at {_when(time)}") + self.excess(value, low, high)
        )
        return _Finding(low <= value <= high, text, value, time, _room(value, low, high))


class _Reaching(Judge):
    """reaches and never."""

    def prepare(self, catalog: Catalog) -> str:
        self.levels = [self.wanted()]
        self.reached: float | None = None
        self.side = 0.0  # of the value, at the previous sample; zero if that was bad
        return f"{'never reaches' if self.condition == 'never' else 'reaches'} {self.show(self.levels[0])}"

    def take(self, piece: Recording, rows: slice) -> None:
        values, wanted = piece[self.tag.name][rows], self.levels[0]
        usable = piece.quality(self.tag.name)[rows] != BAD
        there: NDArray[Any] = usable & ((values == wanted) | (abs(values - wanted) <= _tolerance(wanted)))
        if self.tag.field.type in (float, int):
            sides = np.sign(values - wanted) * usable
            there |= sides * np.append(self.side, sides[:-1]) < 0
            self.side = sides[-1]
        if self.reached is None and there.any():
            self.reached = float(piece.time[rows][there.argmax()])

    def spoiled(self) -> tuple[str, float] | None:
        return self.bad if self.reached is None or self.condition == "never" else None

    def finding(self) -> _Finding:
        if self.reached is not None:
            return _Finding(
                self.condition == "reaches", f"reached at {_when(self.reached)}", None, self.reached
            )
        time, value = min(self.highest, self.lowest, key=lambda sample: abs(sample.value - self.levels[0]))
        nearest = f"; the nearest was {self.show(value)} at {_when(time)}" * (self.tag.field.type is float)
        return _Finding(self.condition == "never", f"not reached{nearest}", value, time)


class _Moving(Judge):
    """travel and no_bump. The move into the window's first scan counts, since an event there may cause it."""

    def prepare(self, catalog: Catalog) -> str:
        self.previous: float | None = None
        self.travel, self.largest = 0.0, _Sample(self.window[0], 0.0)
        self.need_scans(1 if self.scans.start else 2)
        words = "travels at most" if self.condition == "travel" else "makes no bump over"
        return f"{words} {self.limit:.10g} {self.unit}".strip()

    def feed(self, piece: Recording) -> None:
        if earlier := int(np.searchsorted(piece.time, self.window[0] - self.scan / 2)):
            self.previous = float(piece[self.tag.name][earlier - 1])
        super().feed(piece)

    def take(self, piece: Recording, rows: slice) -> None:
        values = piece[self.tag.name][rows]
        moves = abs(np.diff(values, prepend=values[0] if self.previous is None else self.previous))
        self.previous, self.travel = float(values[-1]), self.travel + float(moves.sum())
        if moves.max() > self.largest.value:
            self.largest = _Sample(float(piece.time[rows][moves.argmax()]), float(moves.max()))

    def finding(self) -> _Finding:
        time, value = (None, self.travel) if self.condition == "travel" else self.largest
        size = f"{value:.6g} {self.unit}".strip()
        text = f"travelled {size}" if time is None else f"its largest move was {size} at {_when(time)}"
        text += self.excess(value, 0.0, self.limit)
        return _Finding(value <= self.limit, text, value, time, _room(value, -math.inf, self.limit))


class _Targeted(Judge):
    """A condition on the distance between a tag and its target."""

    def aim(self, catalog: Catalog) -> str:
        """Find the target, and give its name."""
        self.need_scans(2)
        target = self.limit.target
        if target is None:
            found = setpoints(catalog, self.tag)
            if len(found) != 1:
                loops = "several loops measure" if found else "no loop measures"
                raise InputError(f"{self.condition}: needs a `target`, since {loops} {self.tag.name}")
            target = found[0].name
        self.target: float | str = _scalar(catalog, target).name if isinstance(target, str) else target
        if self.target == self.tag.name:
            raise InputError(f"{self.condition}: checks nothing: the tag is its own target")
        if isinstance(self.target, str):
            self.tags.append(self.target)
            return self.target
        return self.show(self.target)

    def targets(self, piece: Recording, rows: slice) -> Image:
        if isinstance(self.target, str):
            return piece[self.target][rows]
        return np.full(rows.stop - rows.start, self.target)

    def graded(self, value: float, text: str, time: float | None = None) -> _Finding:
        limit = self.limit.below
        excess = f", {value - limit:.4g} over the limit" * (value > limit)
        return _Finding(value < limit, text + excess, value, time, _room(value, -math.inf, limit))


class _Overshoot(_Targeted):
    def prepare(self, catalog: Catalog) -> str:
        return f"overshoots {self.aim(catalog)} by less than {self.limit.below:.10g} %"

    def take(self, piece: Recording, rows: slice) -> None:
        self.goal = float(self.targets(piece, rows)[-1])

    def finding(self) -> _Finding:
        step = self.goal - self.first.value
        if abs(step) <= _tolerance(self.goal):
            return _Finding(False, "checks nothing: it starts the window at its target, so there is no step")
        self.levels = [self.goal + step * self.limit.below / 100]
        time, value = self.highest if step > 0 else self.lowest
        percent = max(0.0, 100 * (value - self.goal) / step)
        return self.graded(percent, f"{self.show(value)} at {_when(time)} is {percent:.4g} %", time)


class _Settling(_Targeted):
    def prepare(self, catalog: Catalog) -> str:
        self.band: float | None = self.limit.band
        self.settled: float | None = self.window[0]  # None while the latest sample is outside the band
        band = "2 % of the step" if self.band is None else self.show(self.band)
        return f"settles to {band} around {self.aim(catalog)} in under {format_duration(self.limit.below)}"

    def take(self, piece: Recording, rows: slice) -> None:
        time, targets = piece.time[rows], self.targets(piece, rows)
        errors = abs(piece[self.tag.name][rows] - targets)
        if self.band is None:
            self.band = _SETTLING_BAND * float(errors[0])
        self.error, self.levels = (
            float(errors[-1]),
            [float(targets[-1]) + side * self.band for side in (-1, 1)],
        )
        outside = np.flatnonzero(errors > self.band)
        if len(outside) or self.settled is None:
            inside = outside[-1] + 1 if len(outside) else 0
            self.settled = float(time[inside]) if inside < len(time) else None

    def finding(self) -> _Finding:
        if self.limit.band is None and (self.band or 0.0) <= _tolerance(self.first.value):
            return _Finding(False, "it starts the window at its target, so there is no step; give a `band`")
        if self.settled is None:
            text = f"not settled: still {self.show(self.error)} away at {_when(self.last.time)}"
            return _Finding(False, text, None, self.last.time)
        taken = round(self.settled - self.window[0], 9)
        return self.graded(taken, f"settled at {_when(self.settled)}, after {_when(taken)}", self.settled)


class _IntegratedError(_Targeted):
    def prepare(self, catalog: Catalog) -> str:
        self.area, self.tail = 0.0, np.zeros((2, 0))
        limit = " ".join(filter(None, (f"{self.limit.below:.10g}", self.unit, "s")))
        return f"integrated error from {self.aim(catalog)} below {limit}"

    def take(self, piece: Recording, rows: slice) -> None:
        errors = abs(piece[self.tag.name][rows] - self.targets(piece, rows))
        samples = np.hstack([self.tail, [piece.time[rows], errors]])
        self.area += float(np.trapezoid(samples[1], samples[0]))
        self.tail = samples[:, -1:]

    def finding(self) -> _Finding:
        return self.graded(self.area, " ".join(filter(None, (f"{self.area:.6g}", self.unit, "s"))))


_JUDGES: dict[str, type[Judge]] = {
    **dict.fromkeys(("between", "above", "below", "equals"), _Throughout),
    **dict.fromkeys(("final", "peak", "trough", "mean"), _Statistic),
    **dict.fromkeys(("reaches", "never"), _Reaching),
    **dict.fromkeys(("travel", "no_bump"), _Moving),
    "overshoot": _Overshoot,
    "settling_time": _Settling,
    "integrated_error": _IntegratedError,
}


def judges_for(expectation: Expectation, catalog: Catalog, duration: float) -> list[Judge]:
    """A judge for each of its conditions, or an InputError if it cannot be judged."""
    return [_JUDGES[name](expectation, name, catalog, duration) for name in expectation.conditions]
