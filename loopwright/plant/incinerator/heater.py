"""The electric gas heater."""

from typing import Final

from loopwright.engine import (
    Derived,
    Input,
    Output,
    Param,
    Plant,
    Setting,
    Setup,
    State,
    Struct,
)
from loopwright.engine.maths import clamp, lag_fraction
from loopwright.plant.incinerator.gas import (
    COLDEST,
    CP,
    DESIGN_FLOW,
    HOTTEST,
    LEAST_FLOW,
    OVERHEATED,
    bounded,
    mixed,
)
from loopwright.plant.stepping import steps_in

_FINE_STEP: Final = 0.02  # s: with no slower unit around it, the gas's own lag of under a second shows


class Heater(Struct):
    """One well-mixed volume of gas around elements whose power lags the command."""

    rated_power: float = Param("Power at 100 %", unit="kW", default=122.1, above=0.0)
    lag: float = Param("Time constant of the elements", unit="s", default=20.0, minimum=0.0)
    volume: float = Setting("Gas in the heater", unit="m3", default=0.24, above=0.0)

    cp: float = Derived(default=CP)
    gas: float = State()
    watts: float = State()

    def demanded(self, command: float) -> float:
        return 1e3 * self.rated_power * clamp(command / 100.0, 0.0, 1.0)

    def pass_gas(self, flow: float, inlet: float, command: float, step: float) -> float:
        """Move on by a step, and return the outlet. `command` is in %."""
        carried = flow * self.cp
        self.watts += lag_fraction(step, self.lag) * (self.demanded(command) - self.watts)
        self.gas = mixed(self.gas, self.volume * self.cp, carried, carried * inlet + self.watts, step)
        return self.gas


class ElectricHeater(Plant, Heater, name="electric_heater"):
    """Electric heater in a gas duct. It starts at rest with its inputs.

    At rest, outlet_temperature = inlet_temperature + power / (flow cp)
    """

    settles = True

    flow: float = Input("Gas flow", unit="kg/s", default=DESIGN_FLOW, minimum=0.0, delayed=True)
    inlet_temperature: float = Input("Gas in", unit="degC", default=200.0, minimum=COLDEST, delayed=True)
    command: float = Input("Share of the rated power", unit="%", minimum=0.0, maximum=100.0, delayed=True)
    cp: float = Setting("Heat capacity of the gas", unit="J/(kg K)", default=CP, above=0.0)

    outlet_temperature: float = Output("Gas out", unit="degC")
    power: float = Output("Heat to the gas", unit="kW")
    overheated: bool = Output("The gas is too hot for the model", detail=True, doubts=True, notice=OVERHEATED)

    def prepare(self, setup: Setup) -> None:
        self.watts = self.demanded(self.command)
        self.gas = bounded(self.inlet_temperature + self.watts / (max(self.flow, LEAST_FLOW) * self.cp))

    def step(self, dt: float) -> None:
        self.outlet_temperature, self.power = self.gas, self.watts / 1e3
        self.overheated = self.gas > HOTTEST

    def advance(self, dt: float) -> None:
        steps = steps_in(dt, _FINE_STEP)
        for _ in range(steps):
            self.pass_gas(max(self.flow, 0.0), bounded(self.inlet_temperature), self.command, dt / steps)
