"""True dead time for a held input, fractions of a period included."""

import math

import numpy as np

from loopwright.engine import Derived, SettingError, State, Struct, Vector

LONGEST_DELAY = 1_000_000  # periods


class DelayLine(Struct):
    """A delayed input is `older()` for the first `fraction` of each period, and `newer()` for the rest."""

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

    def fill(self, value: float) -> None:
        for index in range(len(self.samples)):
            self.samples[index] = value

    def after(self, index: int) -> int:
        return index + 1 if index + 1 < len(self.samples) else 0

    def push(self, value: float) -> None:
        """Take this period's input."""
        self.latest = self.after(self.latest)
        self.samples[self.latest] = value

    def older(self) -> float:
        return float(self.samples[self.after(self.latest)])

    def newer(self) -> float:
        return float(self.samples[self.after(self.after(self.latest))])
