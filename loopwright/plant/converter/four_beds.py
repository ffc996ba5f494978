"""Meijer's four-bed converter as a plant, with a cooler before each bed."""

import math
from typing import Any

from loopwright.engine import Input, Output, Param, Part, Plant, Setting, SettingError, Setup, State, Struct
from loopwright.engine.maths import clamp, lag_fraction
from loopwright.plant.converter.design import BEDS, FEED, LARGEST_BED
from loopwright.plant.converter.feed import HIGHEST_PRESSURE, HOTTEST, LOWEST_PRESSURE, RICHEST, LimitedFeed
from loopwright.plant.converter.gas import (
    Gas,
    absorb,
    add_air,
    at_temperature,
    bed_conversion,
    converted,
    total_flow,
)
from loopwright.plant.units import ZERO_CELSIUS

_SO2_MASS = 64.06  # kg/kmol
_LEAST_FLOW, _MOST_FLOW = 1.0, 1e6  # kmol/h
_COLDEST = 30.0  # degC
_MOST_OXYGEN = 70.0  # mol %
_TRACE = 1e-6  # mol %: keeps conversion defined


class Stage(Struct):
    """An absorber, a cold shot, a cooler and a bed, in that order."""

    absorbed: float = Param("SO3 taken out before the bed", unit="%", default=0.0, minimum=0.0, maximum=100.0)
    cold_shot: float = Param(
        "Air added before the bed", unit="kmol/h", default=0.0, minimum=0.0, maximum=_MOST_FLOW
    )
    coldest: float = Param(
        "What the cooler reaches fully open (assumed)",
        unit="degC",
        default=300.0,
        minimum=_COLDEST,
        maximum=HOTTEST,
    )
    tau: float = Param("Time constant of the cooler (assumed)", unit="s", default=120.0, minimum=0.0)
    volume: float = Param("Of the bed", unit="m3", default=100.0, minimum=0.0, maximum=LARGEST_BED)
    effectiveness: float = Param("Of the catalyst", default=1.0, minimum=0.0, maximum=1.0)
    initial: float = Setting(
        "Inlet temperature at the start; off starts the cooler shut",
        unit="degC",
        default=math.nan,
        off=math.nan,
        minimum=_COLDEST,
        maximum=HOTTEST,
    )
    inlet_temperature: float = Output("Of the gas entering the bed", unit="degC")
    outlet_temperature: float = Output("Of the gas leaving the bed", unit="degC")
    conversion: float = Output("Share of the feed's SO2 converted so far")
    cooled: float = State("The temperature behind the cooler, degC")
    passed: float = State("The outlet temperature to publish, degC")
    unconverted: float = State("The share of the feed's SO2 that leaves")

    def arriving(self, gas: Gas) -> Gas:
        return add_air(absorb(gas, self.absorbed / 100.0), self.cold_shot)

    def opening_at_start(self, gas: Gas, name: str) -> float:
        """For `prepare`: the cooler's opening that gives `initial`."""
        hot = self.arriving(gas).temperature - ZERO_CELSIUS
        if math.isnan(self.initial) or self.initial == hot:
            return 0.0
        if not self.coldest <= self.initial <= hot:
            reach = f"the gas arrives at {hot:.1f} degC and the cooler goes down to {self.coldest:g}"
            raise SettingError(f"{name}.initial", f"{self.initial:g} degC is out of reach: {reach}")
        return 100.0 * (hot - self.initial) / (hot - self.coldest)

    def pass_through(self, gas: Gas, opening: float, so2_fed: float, dt: float) -> Gas:
        gas = self.arriving(gas)
        hot = gas.temperature - ZERO_CELSIUS
        target = hot - clamp(opening / 100.0, 0.0, 1.0) * max(0.0, hot - self.coldest)
        self.cooled += lag_fraction(dt, self.tau) * (target - self.cooled)
        gas = at_temperature(gas, self.cooled + ZERO_CELSIUS)
        gas = converted(gas, bed_conversion(gas, self.volume, self.effectiveness))
        self.passed, self.unconverted = gas.temperature - ZERO_CELSIUS, gas.so2 / so2_fed
        return gas

    def publish(self) -> None:
        self.inlet_temperature, self.outlet_temperature = self.cooled, self.passed
        self.conversion = 1.0 - self.unconverted


def _meijers_bed(number: int) -> Any:
    bed = BEDS[number - 1]
    assert bed.inlet_temperature is not None
    initial = round(bed.inlet_temperature - ZERO_CELSIUS, 2)
    return Part(defaults={"volume": bed.volume, "effectiveness": bed.effectiveness, "initial": initial})


def _cooler(number: int) -> Any:
    help = f"Opening of the cooler before bed {number}; by default what gives `bed{number}.initial`"
    return Input(help, unit="%", default=math.nan, minimum=0.0, maximum=100.0, delayed=True)


def _feed(help: str, unit: str, default: float, low: float, high: float) -> Any:
    return Input(help, unit=unit, default=default, minimum=low, maximum=high, delayed=True)


class So2Converter(Plant, LimitedFeed, name="so2_converter"):
    """Meijer's SO2 converter: four adiabatic beds with Kubota kinetics, each behind a cooler.

    The beds are in steady state at every instant. All the dynamics are the coolers', which are assumed.
    """

    settles = True

    flow: float = _feed("Feed flow", "kmol/h", total_flow(FEED), _LEAST_FLOW, _MOST_FLOW)
    so2: float = _feed("SO2 in the feed", "mol %", 7.0, 0.0, RICHEST)
    o2: float = _feed("O2 in the feed", "mol %", 14.0, 0.0, _MOST_OXYGEN)
    pressure: float = _feed("Pressure", "atm", FEED.pressure, LOWEST_PRESSURE, HIGHEST_PRESSURE)
    feed_temperature: float = _feed("Before the first cooler (assumed)", "degC", 500.0, _COLDEST, HOTTEST)
    cooler1: float = _cooler(1)
    cooler2: float = _cooler(2)
    cooler3: float = _cooler(3)
    cooler4: float = _cooler(4)
    bed1: Stage = _meijers_bed(1)
    bed2: Stage = _meijers_bed(2)
    bed3: Stage = _meijers_bed(3)
    bed4: Stage = _meijers_bed(4)

    conversion: float = Output("Share of the SO2 that is converted", minimum=0.0, maximum=1.0)
    emission: float = Output("SO2 that leaves", unit="kg/h")
    tail_gas: float = Output("SO2 in the gas that is left when all SO3 is absorbed", unit="ppm")
    so2_left: float = State("kmol/h")
    tail_flow: float = State("kmol/h")

    def prepare(self, setup: Setup) -> None:
        gas = feed = self.feed()
        for number, stage in enumerate((self.bed1, self.bed2, self.bed3, self.bed4), 1):
            cooler = f"cooler{number}"
            if math.isnan(getattr(self, cooler)):
                setattr(self, cooler, stage.opening_at_start(gas, f"bed{number}"))
            gas = stage.pass_through(gas, getattr(self, cooler), feed.so2, math.inf)
        self.leave(gas)

    def feed(self) -> Gas:
        self.feed_limited = False
        flow = self.within(self.flow, _LEAST_FLOW, _MOST_FLOW)
        so2 = flow * max(self.within(self.so2, 0.0, RICHEST), _TRACE) / 100.0
        o2 = flow * self.within(self.o2, 0.0, _MOST_OXYGEN) / 100.0
        temperature = self.within(self.feed_temperature, _COLDEST, HOTTEST) + ZERO_CELSIUS
        pressure = self.within(self.pressure, LOWEST_PRESSURE, HIGHEST_PRESSURE)
        return Gas(so2, o2, 0.0, flow - so2 - o2, temperature, pressure)

    def leave(self, gas: Gas) -> None:
        self.so2_left, self.tail_flow = gas.so2, total_flow(gas) - gas.so3

    def step(self, dt: float) -> None:
        self.bed1.publish()
        self.bed2.publish()
        self.bed3.publish()
        self.bed4.publish()
        self.conversion = self.bed4.conversion
        self.emission, self.tail_gas = _SO2_MASS * self.so2_left, 1e6 * self.so2_left / self.tail_flow

    def advance(self, dt: float) -> None:
        feed = self.feed()
        gas = self.bed1.pass_through(feed, self.cooler1, feed.so2, dt)
        gas = self.bed2.pass_through(gas, self.cooler2, feed.so2, dt)
        gas = self.bed3.pass_through(gas, self.cooler3, feed.so2, dt)
        self.leave(self.bed4.pass_through(gas, self.cooler4, feed.so2, dt))
