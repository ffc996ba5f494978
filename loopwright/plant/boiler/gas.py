"""Heat capacity and enthalpy of air and flue gas, per mole."""

from typing import Final, TypeAlias

from loopwright.engine import helper

# cp in J/(mol K) as a cubic in T / 1000 K, within about 2 % of the NASA polynomials from 300 to 2300 K.
Cubic: TypeAlias = tuple[float, float, float, float]
NITROGEN: Final = (26.844, 5.822, 0.356, -0.479)
OXYGEN: Final = (24.802, 16.525, -8.087, 1.535)
SULFUR_DIOXIDE: Final = (28.661, 47.626, -27.034, 5.282)
DISULFUR: Final = (30.252, 11.308, -5.204, 0.996)
HOTTEST: Final = 2300.0  # K

_STANDARD: Final = 298.15  # K


@helper
def heat_capacity(gas: Cubic, temperature: float) -> float:
    theta = temperature / 1000.0
    return gas[0] + theta * (gas[1] + theta * (gas[2] + theta * gas[3]))


@helper
def _integral(gas: Cubic, temperature: float) -> float:
    theta = temperature / 1000.0
    return temperature * (gas[0] + theta * (gas[1] / 2.0 + theta * (gas[2] / 3.0 + theta * gas[3] / 4.0)))


@helper
def enthalpy(gas: Cubic, temperature: float) -> float:
    """J/mol above 25 degC, at a temperature in K."""
    return _integral(gas, temperature) - _integral(gas, _STANDARD)
