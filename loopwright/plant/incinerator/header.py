"""The suction header: waste gas and dilution air flow in, and the fan draws them off."""

import math
from typing import Final

from loopwright.engine import State, Struct
from loopwright.engine.maths import clamp, lag_fraction

# Pressures are in mm Wg above the atmosphere, and flows in kg/s.
SLOWEST_FAN: Final = 0.1
_FAN_HEAD: Final = 600.0  # at full speed
_RESISTANCE: Final = 1400.0  # of the whole gas path, per (kg/s)^2
_AIR_CAPACITY: Final = 0.30  # wide open, at the suction below
_AIR_DROP: Final = 20.0
_CAPACITANCE: Final = 0.012  # kg per mm Wg
_AIR_LAG: Final = 10.0  # s
_FAN_LAG: Final = 5.0


class Header(Struct):
    """Openings and speeds are fractions."""

    pressure: float = State()
    opening: float = State("Of the air valve")
    speed: float = State("Of the fan")

    def _head(self) -> float:
        return _FAN_HEAD * self.speed**2 + self.pressure

    def air_flow(self) -> float:
        return _AIR_CAPACITY * self.opening * math.sqrt(max(-self.pressure, 0.0) / _AIR_DROP)

    def fan_flow(self) -> float:
        return math.sqrt(max(self._head(), 0.0) / _RESISTANCE)

    def settle(self, waste_flow: float) -> None:
        """For `prepare`: find the speed that holds the present pressure."""
        self.speed = math.sqrt(
            (_RESISTANCE * (waste_flow + self.air_flow()) ** 2 - self.pressure) / _FAN_HEAD
        )

    def move(self, waste_flow: float, air_valve: float, fan_speed: float, step: float) -> None:
        """Move on by a step. The commands are in %."""
        air, fan = self.air_flow(), self.fan_flow()
        # A square-root flow is infinitely steep at zero, so the step is cut to what cannot overshoot that.
        steepness = (air / -self.pressure if air > 0.0 else 0.0) + (fan / self._head() if fan > 0.0 else 0.0)
        self.pressure += (waste_flow + air - fan) / max(_CAPACITANCE / step, steepness)
        self.opening += lag_fraction(step, _AIR_LAG) * (clamp(air_valve / 100.0, 0.0, 1.0) - self.opening)
        self.speed += lag_fraction(step, _FAN_LAG) * (clamp(fan_speed / 100.0, SLOWEST_FAN, 1.0) - self.speed)
