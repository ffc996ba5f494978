"""Fixed-step integration for plants that are written as differential equations."""

import math
from typing import Final

from loopwright.engine import Derived, State, Struct, helper

STAGES: Final = 4


@helper
def steps_in(dt: float, longest: float) -> int:
    """The fewest equal steps, none longer than `longest`, that make up a period."""
    return max(1, math.ceil(dt / longest - 1e-9))


class Variable(Struct):
    """A state under the classical Runge-Kutta method.

    For each of the `STAGES`, the plant sets the `rate` of all its variables, and then moves them all.
    """

    value: float = State()
    rate: float = Derived()
    origin: float = Derived("The value when the step began")
    weighted_rates: float = Derived()

    def move(self, stage: int, step: float) -> None:
        if stage == 0:
            self.origin, self.weighted_rates = self.value, self.rate
            self.value = self.origin + 0.5 * step * self.rate
        elif stage < STAGES - 1:
            self.weighted_rates += 2.0 * self.rate
            self.value = self.origin + 0.5 * stage * step * self.rate
        else:
            self.value = self.origin + step * (self.weighted_rates + self.rate) / 6.0
