"""First order plus dead time."""

from loopwright.engine import Derived, Input, Output, Param, Part, Plant, Setting, Setup, State
from loopwright.engine.maths import lag_fraction
from loopwright.plant.delay import DelayLine


class Fopdt(Plant, name="fopdt"):
    """First-order process with dead time, exact for an input that is held over the scan.

    y = initial + gain exp(-delay s) / (tau s + 1) u
    """

    u: float = Input("Input", delayed=True)
    y: float = Output("Output")
    gain: float = Param("Static gain", default=1.0)
    tau: float = Param("Time constant", unit="s", minimum=0.0)
    delay: float = Setting("Dead time", unit="s", default=0.0, minimum=0.0)
    initial: float = Param("`y` at rest with `u` = 0", like="y", default=0.0)
    initial_u: float = Setting("The input at which it starts at rest", like="u", default=0.0)

    line: DelayLine = Part()
    rise: float = State("`y` less `initial`")
    known_tau: float = Derived("The time constant that the weights are for", default=-1.0)
    older_weight: float = Derived()
    newer_weight: float = Derived()

    def prepare(self, setup: Setup) -> None:
        self.line.size_for(self.delay, setup.dt, self.initial_u)
        self.rise = self.gain * self.initial_u
        if setup.wired("u") or not setup.given("u"):
            self.u = self.initial_u

    def step(self, dt: float) -> None:
        self.y = self.initial + self.rise

    def advance(self, dt: float) -> None:
        if self.tau != self.known_tau:
            self.known_tau = self.tau
            self.newer_weight = lag_fraction((1.0 - self.line.fraction) * dt, self.tau)
            self.older_weight = lag_fraction(dt, self.tau) - self.newer_weight
        older, newer = self.line.shift(self.u) if self.delay > 0.0 else (self.u, self.u)
        gain, rise = self.gain, self.rise
        self.rise += self.older_weight * (gain * older - rise) + self.newer_weight * (gain * newer - rise)
