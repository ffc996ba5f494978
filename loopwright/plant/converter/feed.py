"""The range of feeds for which both models of the converter hold."""

from loopwright.engine import Output, Struct
from loopwright.engine.maths import clamp

HOTTEST = 800.0  # degC
RICHEST = 30.0  # mol % SO2
LOWEST_PRESSURE, HIGHEST_PRESSURE = 0.1, 10.0  # atm


class LimitedFeed(Struct):
    """The owner clears `feed_limited`, and then reads each input through `within`."""

    feed_limited: bool = Output(
        "An input is beyond the model's range",
        detail=True,
        doubts=True,
        notice="has a feed beyond the range of its model, and uses the nearest one within it",
    )

    def within(self, value: float, low: float, high: float) -> float:
        self.feed_limited = self.feed_limited or not low <= value <= high
        return clamp(value, low, high)
