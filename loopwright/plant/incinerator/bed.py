"""The catalyst bed: the VOC burns all at once, in the first cell that is hot enough."""

import math
from typing import Final

import numpy as np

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
    Vector,
)
from loopwright.plant.incinerator.gas import (
    COLDEST,
    CP,
    DESIGN_FLOW,
    HOTTEST,
    LEAST_FLOW,
    LONGEST_STEP,
    MOST_CELLS,
    NORMAL_DENSITY,
    OVERHEATED,
    bounded,
    copy_profile,
    mixed,
)
from loopwright.plant.stepping import steps_in

_CATALYST_CAPACITY: Final = 800.0  # J/(kg K)
_CONDUCTION: Final = 10.0  # W/K from one end of the bed to the other
_INERT_DEPTH: Final = 0.1  # the entry layer, where nothing burns
_AMBIENT: Final = 15.0
# Adsorption. These figures are invented, to illustrate the hazard.
_RELEASE_TEMPERATURE: Final = 250.0
_RELEASE_TIME: Final = 120.0  # s
_MOST_STORED: Final = 5.6  # kg in the whole bed
_PASSES_EMPTY_BED: Final = 0.7**10  # the share of the VOC that a cold, empty bed lets through


class Bed(Struct):
    """Cells of gas and catalyst along the flow. The VOC passes down them with no hold-up, in kg/s."""

    ignition_temperature: float = Param("Gas this hot burns its VOC", unit="degC", default=270.0)
    heat_of_combustion: float = Param("Heat from the VOC", unit="MJ/kg", default=35.0, minimum=0.0)
    conductance: float = Param(
        "From the gas to the catalyst", unit="W/K", default=1000.0, minimum=1.0, maximum=1e5
    )
    wall_loss: float = Param(
        "From the catalyst to air at 15 degC", unit="W/K", default=0.01, minimum=0.0, maximum=1e5
    )
    mass: float = Setting("Catalyst", unit="kg", default=280.0, minimum=1.0)
    volume: float = Setting("Gas in the bed", unit="m3", default=0.5, above=0.0)
    probe_depth: float = Setting(
        "Where the bed's thermocouple is, from 0 at the inlet to 1", default=0.25, minimum=0.0, maximum=1.0
    )
    adsorption: bool = Setting("Catalyst below 250 degC stores VOC, and gives it up above", default=False)

    gas_profile: Vector = Output("Gas in each cell", unit="degC", detail=True)
    catalyst_profile: Vector = Output("Catalyst in each cell", unit="degC", detail=True)
    stored_voc: float = Output("VOC that the catalyst holds", unit="kg", detail=True)

    cp: float = Derived(default=CP)
    first_active: int = Derived("The first cell after the entry layer")
    capture: float = Derived("The share of the passing VOC that a cold, empty cell takes")
    gas: Vector = State()
    catalyst: Vector = State()
    stored: Vector = State()
    unburnt: float = State("What left the last cell")

    def fill(self, cells: int, gas: float, catalyst: float) -> None:
        """For `prepare`: make the cells, with even temperatures."""
        self.gas, self.catalyst = np.full(cells, gas), np.full(cells, catalyst)
        self.stored, self.gas_profile, self.catalyst_profile = np.zeros((3, cells))
        self.first_active = max(1, round(_INERT_DEPTH * cells))
        self.capture = 1.0 - _PASSES_EMPTY_BED ** (1.0 / cells)

    def _rest(self, flow: float, inlet: float, heat: float) -> None:
        cells, carried = len(self.gas), max(flow, LEAST_FLOW) * self.cp
        same, faces = np.eye(cells), np.diff(np.eye(cells), axis=0)
        film, loss = self.conductance / cells * same, self.wall_loss / cells
        balances = np.block(
            [
                [carried * (same - np.eye(cells, k=-1)) + film, -film],
                [-film, film + loss * same + _CONDUCTION * cells * faces.T @ faces],
            ]
        )
        sources = [
            carried * inlet * same[0] + heat * same[self.first_active],
            np.full(cells, loss * _AMBIENT),
        ]
        self.gas, self.catalyst = np.split(np.linalg.solve(balances, np.concatenate(sources)), 2)

    def settle(self, flow: float, inlet: float, voc: float) -> None:
        """For `prepare`: come to rest, lit if it can stay so."""
        self._rest(flow, inlet, 1e6 * self.heat_of_combustion * voc)
        lit = self._burns(self.first_active)
        if not lit:
            self._rest(flow, inlet, 0.0)
        reached = np.arange(len(self.gas)) < (self.first_active if lit else len(self.gas))
        full = reached & (self.catalyst < _RELEASE_TEMPERATURE) & (self.adsorption and voc > 0.0)
        self.stored = full * _MOST_STORED / len(self.gas)

    def admit(self, voc: float) -> None:
        """For `prepare`: what slips through before the first step."""
        self.unburnt = 0.0 if self.publish()[1] else voc

    def longest_step(self) -> float:
        """The catalyst's update is explicit, so the step must not exceed its time constant."""
        conductance = self.conductance + self.wall_loss + 2.0 * _CONDUCTION * len(self.gas) ** 2
        return min(LONGEST_STEP, self.mass * _CATALYST_CAPACITY / conductance)

    def _burns(self, cell: int) -> bool:
        return cell >= self.first_active and bool(self.gas[cell] >= self.ignition_temperature)

    def _adsorb(self, cell: int, voc: float, step: float) -> float:
        """Move a cell's store on by a step, and return the VOC that goes on."""
        if self.catalyst[cell] >= _RELEASE_TEMPERATURE:
            taken = -float(self.stored[cell]) / _RELEASE_TIME
        elif self._burns(cell):
            taken = 0.0
        else:
            taken = self.capture * voc * (1.0 - self.stored[cell] * len(self.gas) / _MOST_STORED)
        self.stored[cell] += step * taken
        return voc - taken

    def pass_gas(self, flow: float, temperature: float, voc: float, step: float) -> float:
        """Move on by a step, and return the outlet."""
        cells, carried = len(self.gas), flow * self.cp
        film, holdup = self.conductance / cells, self.volume * self.cp / cells
        for cell in range(cells):
            heat = carried * temperature + film * self.catalyst[cell]
            if self.adsorption:
                voc = self._adsorb(cell, voc, step)
            if self._burns(cell):
                heat, voc = heat + 1e6 * self.heat_of_combustion * voc, 0.0
            temperature = self.gas[cell] = mixed(self.gas[cell], holdup, carried + film, heat, step)
        self.unburnt = voc
        self._warm_catalyst(step)
        return temperature

    def _warm_catalyst(self, step: float) -> None:
        cells, conducted_in = len(self.gas), 0.0
        for cell in range(cells):
            here = self.catalyst[cell]
            conducted_on = _CONDUCTION * cells * (here - self.catalyst[min(cell + 1, cells - 1)])
            exchanged = self.conductance * (self.gas[cell] - here) - self.wall_loss * (here - _AMBIENT)
            heat = exchanged / cells + conducted_in - conducted_on
            self.catalyst[cell] += step * heat * cells / (self.mass * _CATALYST_CAPACITY)
            conducted_in = conducted_on

    def probed(self) -> float:
        return float(self.gas[min(int(self.probe_depth * len(self.gas)), len(self.gas) - 1)])

    def publish(self) -> tuple[float, bool]:
        """Return the hottest gas too, and whether the bed is lit."""
        copy_profile(self.gas, self.gas_profile)
        copy_profile(self.catalyst, self.catalyst_profile)
        hottest, lit, self.stored_voc = COLDEST, False, 0.0
        for cell in range(len(self.gas)):
            hottest, lit = max(hottest, self.gas[cell]), lit or self._burns(cell)
            self.stored_voc += self.stored[cell]
        return hottest, lit


class CatalystBed(Plant, Bed, name="catalyst_bed"):
    """Catalyst bed that burns VOC above an ignition temperature, after Strand (2011).

    It starts at rest with its inputs, lit if it can stay so, unless it is given starting temperatures.
    """

    settles = True

    flow: float = Input("Gas flow", unit="kg/s", default=DESIGN_FLOW, minimum=0.0, delayed=True)
    inlet_temperature: float = Input("Gas in", unit="degC", default=280.0, minimum=COLDEST, delayed=True)
    voc: float = Input("VOC in the gas", unit="mg/Nm3", default=5000.0, minimum=0.0, delayed=True)
    cells: int = Setting("Cells along the flow", default=10, minimum=2, maximum=MOST_CELLS)
    cp: float = Setting("Heat capacity of the gas", unit="J/(kg K)", default=CP, above=0.0)
    initial_catalyst: float = Setting(
        "Start with all the catalyst at this temperature, and the gas at the inlet's",
        unit="degC", default=math.nan, minimum=COLDEST, maximum=HOTTEST, off=math.nan,
    )  # fmt: skip

    outlet_temperature: float = Output("Gas out", unit="degC")
    bed_temperature: float = Output("Gas at `probe_depth`", unit="degC")
    hot_spot: float = Output("The hottest gas", unit="degC")
    slip: float = Output("VOC that leaves unburnt", unit="kg/h")
    lit: bool = Output("Some cell is hot enough to burn the VOC")
    overheated: bool = Output("The gas is too hot for the model", detail=True, doubts=True, notice=OVERHEATED)

    def _voc_flow(self) -> float:
        return max(self.flow, 0.0) * max(self.voc, 0.0) / NORMAL_DENSITY

    def prepare(self, setup: Setup) -> None:
        inlet = bounded(self.inlet_temperature)
        self.fill(self.cells, inlet, self.initial_catalyst)
        if math.isnan(self.initial_catalyst):
            self.settle(self.flow, inlet, self._voc_flow())
        self.admit(self._voc_flow())

    def step(self, dt: float) -> None:
        self.hot_spot, self.lit = self.publish()
        self.outlet_temperature, self.bed_temperature = self.gas[-1], self.probed()
        self.slip, self.overheated = 3600.0 * self.unburnt, self.hot_spot > HOTTEST

    def advance(self, dt: float) -> None:
        steps = steps_in(dt, self.longest_step())
        for _ in range(steps):
            self.pass_gas(max(self.flow, 0.0), bounded(self.inlet_temperature), self._voc_flow(), dt / steps)
