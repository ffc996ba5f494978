"""Equilibrium and rate of SO2 + 1/2 O2 = SO3 as Meijer (1972) has them. Kelvin and atmospheres throughout."""

import math

from loopwright.engine import helper

_LN_10 = 2.301  # as in his program; the true value lowers the constant by 0.27 %
SWITCH = 724.0  # K: the rate has one form below this and another above, and jumps between them


@helper
def equilibrium_constant(temperature: float) -> float:
    """pSO3 / (pSO2 sqrt(pO2)) at equilibrium."""
    return math.pow(10.0, 5186.5 / temperature + 0.611 * math.log(temperature) / _LN_10 - 6.75)


@helper
def rate(temperature: float, so2: float, o2: float, so3: float) -> float:
    """Kubota's rate at these partial pressures, in kmol/h for a m3 of fully effective catalyst."""
    if temperature < SWITCH:
        inhibition = 1.0 + 1.02e-5 * math.exp(7025.0 / temperature) * so3 / so2
    else:
        inhibition = 1.0 + 4090.0 * math.exp(-8800.0 / temperature) * math.sqrt(o2) / so2
    reverse = so3 / (equilibrium_constant(temperature) * so2)
    return 7.81e9 * math.exp(-12_900.0 / temperature) * (o2 - reverse * reverse) / (inhibition * inhibition)
