"""A control valve with its actuator."""

import enum
import math

from loopwright.engine import Back, BackOf, Input, Output, Param, Plant, Seeding, Setting, Setup, State
from loopwright.engine.maths import clamp, lag_fraction, log

# The equal-percentage curve never reaches zero, so below this travel it runs straight to the seat.
_SEAT = 0.02


class Characteristic(enum.IntEnum):
    LINEAR = 0
    EQUAL_PERCENTAGE = 1
    QUICK_OPENING = 2


class Valve(Plant, name="valve"):
    """Control valve: friction, then an actuator with a lag and a rate limit, then the flow characteristic.

        y = capacity f(x), with x = position / 100 and f(x) = x, rangeability^(x - 1) or sqrt(x)

    The stem stays put until the command is `deadband / 2 + stiction` away, and then slips to within
    `deadband / 2` of it. A command of 0 or 100 % always drives it to the end of its travel.
    It starts where it passes the flow that the plant behind it starts with.
    """

    u: float = Input("Command", unit="%", minimum=0.0, maximum=100.0)
    u_back: Back = BackOf("u")
    y: float = Output("Flow, in the units of `capacity`")
    y_back: Back = BackOf("y")
    position: float = Output("Stem position", unit="%", minimum=0.0, maximum=100.0)
    capacity: float = Param("Flow when fully open", like="y", default=100.0, above=0.0)
    tau: float = Param("Time constant of the actuator", unit="s", default=0.0, minimum=0.0, off=0.0)
    rate: float = Param("Fastest travel", unit="%/s", default=math.inf, above=0.0, off=math.inf)
    characteristic: Characteristic = Param("How flow depends on travel", default=Characteristic.LINEAR)
    rangeability: float = Param("Of an equal-percentage valve", default=50.0, above=1.0)
    deadband: float = Param("Command lost on a reversal", unit="%", default=0.0, minimum=0.0, below=100.0)
    stiction: float = Param("Jump when the stem breaks free", unit="%", default=0.0, minimum=0.0, below=100.0)
    initial_u: float = Setting(
        "The command at the start, where no plant behind it decides",
        unit="%",
        default=0.0,
        minimum=0.0,
        maximum=100.0,
    )

    seeding: bool = Seeding()
    target: float = State("Where friction lets the stem go")
    stem: float = State()

    def span(self, pin: str) -> tuple[float, float] | None:
        return (0.0, self.capacity) if pin == "y" else None

    def prepare(self, setup: Setup) -> None:
        if setup.wired("u") or not setup.given("u"):
            self.u = self.initial_u

    def flow_at(self, position: float) -> float:
        travel = position / 100.0
        if self.characteristic == Characteristic.QUICK_OPENING:
            return self.capacity * math.sqrt(travel)
        if self.characteristic == Characteristic.EQUAL_PERCENTAGE:
            curve = math.pow(self.rangeability, max(travel, _SEAT) - 1.0)
            return self.capacity * curve * min(1.0, travel / _SEAT)
        return self.capacity / 100.0 * position

    def position_for(self, flow: float) -> float:
        share = clamp(flow / self.capacity, 0.0, 1.0)
        if self.characteristic == Characteristic.QUICK_OPENING:
            return 100.0 * share * share
        if self.characteristic == Characteristic.EQUAL_PERCENTAGE:
            least = math.pow(self.rangeability, _SEAT - 1.0)
            travel = _SEAT * share / least if share < least else 1.0 + log(share) / log(self.rangeability)
            return 100.0 * travel
        return 100.0 * share

    def slip(self) -> None:
        push = self.u - self.target
        if self.u <= 0.0 or self.u >= 100.0:
            self.target = clamp(self.u, 0.0, 100.0)
        elif abs(push) > 0.5 * self.deadband + self.stiction:
            self.target = self.u - math.copysign(0.5 * self.deadband, push)

    def start(self, dt: float) -> None:
        self.target = self.stem = clamp(self.u, 0.0, 100.0)
        self.step(dt)

    def step(self, dt: float) -> None:
        if self.tau == 0.0 and self.rate == math.inf:
            self.slip()
            self.stem = self.target
        self.position = self.stem
        self.y = self.flow_at(self.stem)

    def advance(self, dt: float) -> None:
        self.slip()
        gap = self.target - self.stem
        if self.rate < math.inf:  # at full speed, until the lag asks for less
            slewing = clamp(abs(gap) / self.rate - self.tau, 0.0, dt)
            gap -= math.copysign(self.rate * slewing, gap)
            dt -= slewing
        if dt > 0.0:
            gap -= lag_fraction(dt, self.tau) * gap
        self.stem = clamp(self.target - gap, 0.0, 100.0)

    def back(self) -> None:
        if self.y_back.ignored:
            self.u_back.report(self.position_for(self.y_back.achieved), False, False, True)
        elif self.seeding:
            self.u_back.report(self.initial_u, False, False, True)
        else:
            self.u_back.report(clamp(self.u, 0.0, 100.0), self.u >= 100.0, self.u <= 0.0, False)
