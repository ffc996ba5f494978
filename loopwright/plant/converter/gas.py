"""A stream of process gas, and what each unit of Meijer's converter does to it."""

import math
from typing import NamedTuple

from loopwright.engine import helper
from loopwright.plant.converter.kubota import rate

_REACTION_HEAT = 21_900.0  # kcal/kmol
_GAS_HEAT = 7.9  # kcal/(kmol K)
_AIR_HEAT = 7.0
_AIR_TEMPERATURE = 300.0  # K
_AIR_OXYGEN = 0.21
_STEP = 0.5  # m3 of bed, as in his program
_MOST_STEPS = 20_000
_SETTLED = 1e-13  # a step that converts less than this has reached equilibrium


class Gas(NamedTuple):
    """Flows in kmol/h, a temperature in K and a pressure in atm."""

    so2: float
    o2: float
    so3: float
    n2: float
    temperature: float
    pressure: float


@helper
def total_flow(gas: Gas) -> float:
    return gas.so2 + gas.o2 + gas.so3 + gas.n2


@helper
def at_temperature(gas: Gas, temperature: float) -> Gas:
    return Gas(gas.so2, gas.o2, gas.so3, gas.n2, temperature, gas.pressure)


@helper
def absorb(gas: Gas, share: float) -> Gas:
    """The gas behind an absorber that takes out that share of its SO3."""
    return Gas(gas.so2, gas.o2, (1.0 - share) * gas.so3, gas.n2, gas.temperature, gas.pressure)


@helper
def add_air(gas: Gas, air: float) -> Gas:
    """The gas after a cold shot of `air` kmol/h."""
    share = _AIR_HEAT * air / (_GAS_HEAT * total_flow(gas) + _AIR_HEAT * air)
    temperature = gas.temperature + share * (_AIR_TEMPERATURE - gas.temperature)
    o2, n2 = gas.o2 + _AIR_OXYGEN * air, gas.n2 + (1.0 - _AIR_OXYGEN) * air
    return Gas(gas.so2, o2, gas.so3, n2, temperature, gas.pressure)


@helper
def converted(gas: Gas, conversion: float) -> Gas:
    """The gas once that share of its SO2 has reacted, with no heat lost."""
    made = gas.so2 * conversion
    temperature = gas.temperature + made / total_flow(gas) * _REACTION_HEAT / _GAS_HEAT
    return Gas(gas.so2 - made, gas.o2 - 0.5 * made, gas.so3 + made, gas.n2, temperature, gas.pressure)


@helper
def _slope(inlet: Gas, conversion: float) -> float:
    """Conversion for a m3 of effective catalyst, or NaN past all possible conversion."""
    gas = converted(inlet, conversion)
    if not (gas.so2 > 0.0 and gas.o2 >= 0.0 and gas.so3 >= 0.0 and gas.temperature > 100.0):
        return math.nan
    scale = gas.pressure / total_flow(inlet)  # Meijer holds the molar flow constant within a bed
    return rate(gas.temperature, scale * gas.so2, scale * gas.o2, scale * gas.so3) / inlet.so2


@helper
def _runge_kutta(inlet: Gas, conversion: float, volume: float) -> float:
    """What a step adds to the conversion, or NaN if it overshoots equilibrium."""
    first = _slope(inlet, conversion)
    second = _slope(inlet, conversion + 0.5 * volume * first)
    third = _slope(inlet, conversion + 0.5 * volume * second)
    fourth = _slope(inlet, conversion + volume * third)
    if first * second >= 0.0 and first * third >= 0.0 and first * fourth >= 0.0:
        return volume * (first + 2.0 * second + 2.0 * third + fourth) / 6.0
    return math.nan


@helper
def bed_conversion(inlet: Gas, volume: float, effectiveness: float) -> float:
    """The share of its SO2 that the gas loses in an adiabatic bed of `volume` m3.

    Steps are halved where they would overshoot, as in a hot bed at a low flow.
    """
    conversion, step = 0.0, _STEP
    for _ in range(_MOST_STEPS):
        if volume <= 0.0 or inlet.so2 <= 0.0 or step < 1e-15:
            return conversion
        gained = _runge_kutta(inlet, conversion, effectiveness * min(step, volume))
        if math.isnan(gained) or math.isnan(_slope(inlet, conversion + gained)):
            step *= 0.5
        elif abs(gained) < _SETTLED:
            return conversion
        else:
            conversion, volume, step = conversion + gained, volume - step, min(2.0 * step, _STEP)
    return math.nan
