"""The steam and feed valves. Openings are fractions, pressures in bar and flows in kg/s."""

import math
from typing import Final

from loopwright.engine import Part, Struct
from loopwright.engine.maths import clamp
from loopwright.plant.boiler.steam import DESIGN_PRESSURE
from loopwright.plant.stepping import Variable

_STEAM_CAPACITY: Final = 48.27  # wide open at the design pressure, choked
_FEED_CAPACITY: Final = 28.0  # wide open across the drop below
_FEED_DROP: Final = 15.0
_STEAM_LAG: Final = 2.0  # s
_FEED_LAG: Final = 3.0


class Valves(Struct):
    """Two linear valves, each behind a first-order lag."""

    steam: Variable = Part("Opening")
    feed: Variable = Part("Opening")

    def most_steam(self, pressure: float) -> float:
        return _STEAM_CAPACITY * pressure / DESIGN_PRESSURE

    def most_feed(self, drop: float) -> float:
        return _FEED_CAPACITY * math.sqrt(max(drop, 0.0) / _FEED_DROP)

    def steam_flow(self, pressure: float) -> float:
        return self.steam.value * self.most_steam(pressure)

    def feed_flow(self, drop: float) -> float:
        return self.feed.value * self.most_feed(drop)

    def drive(self, steam: float, feed: float) -> None:
        self.steam.rate = (clamp(steam, 0.0, 1.0) - self.steam.value) / _STEAM_LAG
        self.feed.rate = (clamp(feed, 0.0, 1.0) - self.feed.value) / _FEED_LAG

    def move(self, stage: int, step: float) -> None:
        self.steam.move(stage, step)
        self.feed.move(stage, step)
