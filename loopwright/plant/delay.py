"""True dead time for a held input, fractions of a period included."""

import math

import numpy as np

from loopwright.engine import Derived, SettingError, State, Struct, Vector, helper

LONGEST_DELAY = 1_000_000  # periods


@helper
def _after(index: int, size: int) -> int:
    return index + 1 if 0 < index + 1 < size else 0


class DelayLine(Struct):
    """The delayed input is an older sample for the first `fraction` of each period, then a newer."""

    fraction: float = Derived()
    samples: Vector = State("A ring of the inputs so far")
    latest: int = State("Where the latest input is")

    def size_for(self, delay: float, dt: float, value: float, key: str = "delay") -> None:
        """For `prepare`: make room for the delay, and fill it with `value`."""
        periods = delay / dt
        if periods > LONGEST_DELAY:
            raise SettingError(
                key, f"is more than the limit of {LONGEST_DELAY:,} periods; use a slower `every`"
            )
        whole = math.floor(periods + 1e-9)
        self.fraction = periods - whole if periods - whole > 1e-9 else 0.0
        self.samples = np.full(whole + 2, float(value))

    def shift(self, value: float) -> tuple[float, float]:
        """Take this period's input, and give the older and the newer of the two that now act."""
        samples = self.samples
        latest = _after(self.latest, len(samples))
        oldest = _after(latest, len(samples))
        samples[latest], self.latest = value, latest
        return float(samples[oldest]), float(samples[_after(oldest, len(samples))])

    def arriving(self) -> float:
        """The input that will act first in the next period, if it has been taken already."""
        return float(self.samples[(self.latest + (2 if self.fraction > 0.0 else 3)) % len(self.samples)])
