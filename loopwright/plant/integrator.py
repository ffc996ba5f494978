"""An integrating process, such as a level."""

import math

from loopwright.engine import Input, Output, Param, Part, Plant, Problems, Setting, Setup, State
from loopwright.engine.maths import clamp
from loopwright.plant.delay import DelayLine


class Integrator(Plant, name="integrator"):
    """Integrator with dead time, exact for inputs that are held over the scan. It starts in balance.

    dy/dt = gain (u(t - delay) - load)
    """

    settles = True

    u: float = Input("Input, such as an inflow", delayed=True)
    load: float = Input("The input that holds `y` still, such as an outflow", like="u", delayed=True)
    y: float = Output("Output")
    gain: float = Param("Change of `y` per second for each unit of `u`", default=1.0)
    delay: float = Setting("Dead time of `u`", unit="s", default=0.0, minimum=0.0)
    initial: float = Setting("`y` at the start", like="y", default=0.0)
    y_min: float = Param("Lowest output, as of an empty tank", like="y", default=-math.inf, off=-math.inf)
    y_max: float = Param("Highest output, as of a full tank", like="y", default=math.inf, off=math.inf)

    line: DelayLine = Part()
    total: float = State()

    def check(self) -> Problems:
        if self.y_min >= self.y_max:
            yield "y_min", f"{self.y_min:g} must be below y_max, {self.y_max:g}"

    def span(self, pin: str) -> tuple[float, float] | None:
        return (self.y_min, self.y_max) if pin == "y" else None

    def prepare(self, setup: Setup) -> None:
        self.line.size_for(self.delay, setup.dt, self.load)
        self.total = clamp(self.initial, self.y_min, self.y_max)
        if setup.wired("u") or not setup.given("u"):
            self.u = self.load

    def step(self, dt: float) -> None:
        self.y = self.total

    def fill_for(self, duration: float, inflow: float) -> None:
        self.total = clamp(self.total + self.gain * duration * (inflow - self.load), self.y_min, self.y_max)

    def advance(self, dt: float) -> None:
        older, newer = self.line.shift(self.u)
        self.fill_for(self.line.fraction * dt, older)
        self.fill_for((1.0 - self.line.fraction) * dt, newer)
