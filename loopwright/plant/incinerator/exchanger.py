"""The countercurrent gas-to-gas heat exchanger, with a bypass on its hot side."""

from typing import Final

import numpy as np

from loopwright.engine import Derived, Input, Output, Param, Plant, Setting, Setup, State, Struct, Vector
from loopwright.engine.maths import clamp, lag_fraction
from loopwright.plant.incinerator.gas import (
    COLDEST,
    CP,
    DESIGN_FLOW,
    HOTTEST,
    LEAST_FLOW,
    LONGEST_STEP,
    MOST_CELLS,
    OVERHEATED,
    bounded,
    copy_profile,
    mixed,
)
from loopwright.plant.stepping import steps_in

_STEEL_CAPACITY: Final = 500.0  # J/(kg K)


class Exchanger(Struct):
    """Cells of cold gas, wall and hot gas, all numbered from the hot end."""

    conductance: float = Param(
        "From the gas to the wall, on each side", unit="W/K", default=1610.0, minimum=1.0, maximum=1e5
    )
    bypass_lag: float = Param("Time constant of the bypass valve", unit="s", default=10.0, minimum=0.0)
    wall_mass: float = Setting("Steel between the gases", unit="kg", default=2400.0, minimum=1.0)
    cold_volume: float = Setting("Gas on the cold side", unit="m3", default=1.8, above=0.0)
    hot_volume: float = Setting("Gas on the hot side", unit="m3", default=2.3, above=0.0)

    cold_profile: Vector = Output("Cold gas in each cell, from the hot end", unit="degC", detail=True)
    wall_profile: Vector = Output("The wall in each cell, from the hot end", unit="degC", detail=True)
    hot_profile: Vector = Output("Hot gas in each cell, from the hot end", unit="degC", detail=True)

    cp: float = Derived(default=CP)
    cold: Vector = State()
    wall: Vector = State()
    hot: Vector = State()
    opening: float = State("The fraction of the hot gas that goes round")
    rejoined: float = State("The temperature where the bypass joins the hot side again")

    def fill(self, cells: int, temperature: float) -> None:
        """For `prepare`: make the cells, all at one temperature."""
        self.cold, self.wall, self.hot = np.full((3, cells), temperature)
        self.cold_profile, self.wall_profile, self.hot_profile = np.zeros((3, cells))
        self.rejoined = temperature

    def settle(self, cold_flow: float, cold_inlet: float, hot_flow: float, hot_inlet: float) -> None:
        """For `prepare`: come to rest at the present opening."""
        cells = len(self.wall)
        cold = max(cold_flow, LEAST_FLOW) * self.cp
        hot = max((1.0 - self.opening) * hot_flow, LEAST_FLOW) * self.cp
        same, across = np.eye(cells), 0.5 * self.conductance / cells * np.eye(cells)
        balances = np.block(
            [
                [cold * (same - np.eye(cells, k=1)) + across, -across],
                [-across, hot * (same - np.eye(cells, k=-1)) + across],
            ]
        )
        inflows = np.concatenate([cold * cold_inlet * same[-1], hot * hot_inlet * same[0]])
        self.cold, self.hot = np.split(np.linalg.solve(balances, inflows), 2)
        self.wall = 0.5 * (self.cold + self.hot)
        self._rejoin(hot_inlet)

    def longest_step(self) -> float:
        """The wall's update is explicit, so the step must not exceed its time constant."""
        return min(LONGEST_STEP, self.wall_mass * _STEEL_CAPACITY / (2.0 * self.conductance))

    def preheated(self) -> float:
        return float(self.cold[0])

    def _rejoin(self, hot_inlet: float) -> None:
        self.rejoined = self.opening * hot_inlet + (1.0 - self.opening) * self.hot[-1]

    def pass_cold(self, flow: float, temperature: float, step: float) -> float:
        """Move the cold side on by a step, and return its outlet."""
        cells, carried = len(self.wall), flow * self.cp
        film, holdup = self.conductance / cells, self.cold_volume * self.cp / cells
        for cell in range(cells - 1, -1, -1):
            heat = carried * temperature + film * self.wall[cell]
            temperature = self.cold[cell] = mixed(self.cold[cell], holdup, carried + film, heat, step)
        return temperature

    def pass_hot(self, flow: float, inlet: float, bypass: float, step: float) -> None:
        """Move the hot side, the wall and the valve on by a step, after the cold side. `bypass` is in %."""
        cells, carried = len(self.wall), (1.0 - self.opening) * flow * self.cp
        film, holdup = self.conductance / cells, self.hot_volume * self.cp / cells
        warming = step * self.conductance / (self.wall_mass * _STEEL_CAPACITY)
        temperature = inlet
        for cell in range(cells):
            heat = carried * temperature + film * self.wall[cell]
            temperature = self.hot[cell] = mixed(self.hot[cell], holdup, carried + film, heat, step)
            self.wall[cell] += warming * (temperature + self.cold[cell] - 2.0 * self.wall[cell])
        self._rejoin(inlet)
        self.opening += lag_fraction(step, self.bypass_lag) * (clamp(bypass / 100.0, 0.0, 1.0) - self.opening)

    def publish(self) -> None:
        copy_profile(self.cold, self.cold_profile)
        copy_profile(self.wall, self.wall_profile)
        copy_profile(self.hot, self.hot_profile)


class HeatExchanger(Plant, Exchanger, name="heat_exchanger"):
    """Countercurrent gas-to-gas exchanger with a bypass on the hot side. It starts at rest."""

    settles = True

    cold_flow: float = Input("Cold gas", unit="kg/s", default=DESIGN_FLOW, minimum=0.0, delayed=True)
    hot_flow: float = Input(
        "Hot gas, the bypass included", unit="kg/s", default=DESIGN_FLOW, minimum=0.0, delayed=True
    )
    cold_inlet: float = Input("Cold gas in", unit="degC", default=5.0, minimum=COLDEST, delayed=True)
    hot_inlet: float = Input("Hot gas in", unit="degC", default=330.0, minimum=COLDEST, delayed=True)
    bypass: float = Input(
        "Share of the hot gas sent round", unit="%", minimum=0.0, maximum=100.0, delayed=True
    )
    cells: int = Setting("Cells along the flow", default=10, minimum=1, maximum=MOST_CELLS)
    cp: float = Setting("Heat capacity of both gases", unit="J/(kg K)", default=CP, above=0.0)

    cold_outlet: float = Output("Cold gas out", unit="degC")
    hot_outlet: float = Output("Hot gas out, before the bypass joins it", unit="degC")
    mixed_outlet: float = Output("Hot gas out, after the bypass joins it", unit="degC")
    duty: float = Output("Heat to the cold gas", unit="kW")
    overheated: bool = Output("The gas is too hot for the model", detail=True, doubts=True, notice=OVERHEATED)

    def prepare(self, setup: Setup) -> None:
        self.fill(self.cells, 0.0)
        self.opening = clamp(self.bypass / 100.0, 0.0, 1.0)
        self.settle(self.cold_flow, bounded(self.cold_inlet), self.hot_flow, bounded(self.hot_inlet))

    def step(self, dt: float) -> None:
        self.publish()
        self.cold_outlet, self.hot_outlet, self.mixed_outlet = self.preheated(), self.hot[-1], self.rejoined
        excess, self.overheated = 0.0, self.rejoined > HOTTEST
        for cell in range(self.cells):
            excess += self.wall[cell] - self.cold[cell]
            self.overheated |= max(self.hot[cell], self.cold[cell]) > HOTTEST
        self.duty = self.conductance * excess / self.cells / 1e3

    def advance(self, dt: float) -> None:
        steps = steps_in(dt, self.longest_step())
        for _ in range(steps):
            self.pass_cold(max(self.cold_flow, 0.0), bounded(self.cold_inlet), dt / steps)
            self.pass_hot(max(self.hot_flow, 0.0), bounded(self.hot_inlet), self.bypass, dt / steps)
