"""The Temperature Control Lab board."""

import numpy as np

from loopwright.engine import Derived, Input, Matrix, Output, Param, Plant, Setting, Setup, State, Vector
from loopwright.engine.maths import clamp

# The constants of the model in the `tclab` Python package, version 1.0.
_HEATING = 1.0 / 5720.0  # degC/s for each % of each count of power
_TO_ROOM, _BETWEEN, _TO_SENSOR = 1.0 / 20.0, 1.0 / 100.0, 1.0 / 140.0  # 1/s


class TcLabBoard(Plant, name="tclab"):
    """Two heaters that lose heat to the room and to each other, each with a sensor that lags it.

    dH1/dt = power1 q1 / 5720 - (H1 - ambient) / 20 - (H1 - H2) / 100 and dt1/dt = (H1 - t1) / 140, and
    likewise for the second. It starts at room temperature, and is exact for inputs held over the scan.
    """

    q1: float = Input("Heater 1", unit="%", minimum=0.0, maximum=100.0, delayed=True)
    q2: float = Input("Heater 2", unit="%", minimum=0.0, maximum=100.0, delayed=True)
    ambient: float = Param("Room temperature", unit="degC", default=21.0)
    power1: float = Setting("Heater 1's power at 100 %, of 255", default=200.0, minimum=0.0, maximum=255.0)
    power2: float = Setting("Heater 2's power at 100 %, of 255", default=100.0, minimum=0.0, maximum=255.0)
    t1: float = Output("Sensor 1", unit="degC")
    t2: float = Output("Sensor 2", unit="degC")

    temperatures: Vector = State("The two heaters, then the two sensors")
    before: Vector = Derived("The temperatures, q1, q2 and ambient, at the start of the period")
    transition: Matrix = Derived("From `before` to the next temperatures")

    def prepare(self, setup: Setup) -> None:
        from scipy.linalg import expm

        rates = np.zeros((7, 7))
        for own, other, power in ((0, 1, self.power1), (1, 0, self.power2)):
            rates[own, [own, other, 4 + own, 6]] = -_TO_ROOM - _BETWEEN, _BETWEEN, power * _HEATING, _TO_ROOM
            rates[2 + own, [own, 2 + own]] = _TO_SENSOR, -_TO_SENSOR
        self.transition = expm(rates * setup.dt)[:4]
        self.temperatures, self.before = np.full(4, self.ambient), np.zeros(7)

    def step(self, dt: float) -> None:
        self.t1, self.t2 = self.temperatures[2], self.temperatures[3]

    def advance(self, dt: float) -> None:
        before = self.before
        for row in range(4):
            before[row] = self.temperatures[row]
        before[4], before[5], before[6] = clamp(self.q1, 0.0, 100.0), clamp(self.q2, 0.0, 100.0), self.ambient
        for row in range(4):
            total = 0.0
            for column in range(7):
                total += self.transition[row, column] * before[column]
            self.temperatures[row] = total
