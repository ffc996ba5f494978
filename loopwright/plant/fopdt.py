"""First order plus dead time."""

from loopwright.engine import Input, Output, Param, Part, Plant, Setting, Setup, State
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
    known_tau: float = State("The time constant that the weights are for", default=-1.0)
    known_dt: float = State()
    older_weight: float = State()
    newer_weight: float = State()

    def prepare(self, setup: Setup) -> None:
        self.line.size_for(self.delay, setup.dt, self.initial_u)
        self.rise = self.gain * self.initial_u
        if setup.wired("u") or not setup.given("u"):
            self.u = self.initial_u

    def step(self, dt: float) -> None:
        self.y = self.initial + self.rise

    def advance(self, dt: float) -> None:
        if self.tau != self.known_tau or dt != self.known_dt:
            self.known_tau, self.known_dt = self.tau, dt
            self.newer_weight = lag_fraction((1.0 - self.line.fraction) * dt, self.tau)
            self.older_weight = lag_fraction(dt, self.tau) - self.newer_weight
        self.line.push(self.u)
        older, newer = self.gain * self.line.older(), self.gain * self.line.newer()
        self.rise += self.older_weight * (older - self.rise) + self.newer_weight * (newer - self.rise)
