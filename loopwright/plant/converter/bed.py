"""The first bed of an SO2 converter, with its thermocouples."""

import math
from collections.abc import Sequence

import numpy as np

from loopwright.engine import Each, Input, Output, Param, Part, Plant, Setting, Setup, Struct, Vector
from loopwright.plant.converter.catalyst import DEPTH, Catalyst, settle
from loopwright.plant.converter.feed import HIGHEST_PRESSURE, HOTTEST, LOWEST_PRESSURE, RICHEST, LimitedFeed

_MOST_FLOW = 200.0  # m3/s


class Thermocouple(Struct, main="depth"):
    depth: float = Param("Depth below the inlet face", unit="m", minimum=0.0, maximum=DEPTH)
    temperature: float = Output("Catalyst temperature at that depth", unit="degC")


class So2Bed(Plant, LimitedFeed, name="so2_bed"):
    """Adiabatic first bed of an SO2 converter, with Calderbank kinetics and a moving temperature profile.

    It starts in the steady state of its feed. More flow makes it hotter, because a fixed loss of heat at the
    inlet face then counts for less: that comes from the model's boundary condition, not from real converters.
    """

    settles = True

    flow: float = Input(
        "Gas flow at 440 degC and 1.2 atm",
        unit="m3/s",
        default=9.39,
        minimum=0.0,
        maximum=_MOST_FLOW,
        delayed=True,
    )
    inlet_temperature: float = Input(
        "Feed temperature", unit="degC", default=440.0, minimum=0.0, maximum=HOTTEST, delayed=True
    )
    so2: float = Input(
        "SO2 in the feed", unit="mol %", default=10.0, minimum=0.0, maximum=RICHEST, delayed=True
    )
    o2: float = Input("O2 in the feed", unit="mol %", default=11.0, minimum=0.0, maximum=100.0, delayed=True)
    pressure: float = Input(
        "Pressure", unit="atm", default=1.2, minimum=LOWEST_PRESSURE, maximum=HIGHEST_PRESSURE, delayed=True
    )
    thermocouples: Sequence[Thermocouple] = Each("Their depths, in m", prefix="tc", fewest=0, most=64)
    cells: int = Setting("Slices along the bed", default=100, minimum=10, maximum=400)
    initial_temperature: float = Setting(
        "Of the whole bed at the start; off is the steady state",
        unit="degC",
        default=math.nan,
        off=math.nan,
        minimum=0.0,
        maximum=1000.0,
    )

    hot_spot: float = Output("Highest catalyst temperature", unit="degC")
    conversion: float = Output("Share of the SO2 that is converted", minimum=0.0, maximum=1.0)
    profile: Vector = Output("Catalyst temperature of each slice, from inlet to outlet", unit="degC")

    catalyst: Catalyst = Part()

    def prepare(self, setup: Setup) -> None:
        self.profile = np.zeros(self.cells)
        self.catalyst.size_for(self.cells, self.initial_temperature)
        self.take_feed()
        if math.isnan(self.initial_temperature):
            settle(self.catalyst)
        self.catalyst.balance()

    def take_feed(self) -> None:
        self.feed_limited = False
        self.catalyst.feed(
            self.within(self.flow, 0.0, _MOST_FLOW),
            self.within(self.inlet_temperature, 0.0, HOTTEST),
            self.within(self.so2, 0.0, RICHEST) / 100.0,
            self.within(self.o2, 0.0, 100.0) / 100.0,
            self.within(self.pressure, LOWEST_PRESSURE, HIGHEST_PRESSURE),
        )

    def step(self, dt: float) -> None:
        catalyst = self.catalyst
        self.hot_spot, self.conversion = catalyst.temperatures[0], catalyst.conversions[-1]
        for index in range(self.cells):
            self.profile[index] = catalyst.temperatures[index]
            self.hot_spot = max(self.hot_spot, self.profile[index])
        for index in range(len(self.thermocouples)):
            thermocouple = self.thermocouples[index]
            thermocouple.temperature = catalyst.temperature_at(thermocouple.depth)

    def advance(self, dt: float) -> None:
        self.take_feed()
        self.catalyst.run_for(dt)
