"""The SO2 bed's equations in plain Python, as a right-hand side for SciPy. Temperatures are in kelvin."""

import math

import numpy as np
from scipy.optimize import brentq

DZ, DENSITY, HEAT, CONDUCTIVITY, TRANSFER, SOLID_CP, GAS_CP = (
    0.0048,
    620.0,
    88900.0,
    0.46,
    151.0 * 568.0,
    2100.0,
    33.0,
)
FEED, O2, PRESSURE = 713.15, 0.11, 1.2


def _imbalance(x, before, so2, flux, forward, backward):
    p1, p2, p3 = so2 * (1 - x) * PRESSURE, (O2 - so2 * x / 2) * PRESSURE, so2 * x * PRESSURE
    rate = forward * math.sqrt(p1) * p2 - backward * p3 * math.sqrt(p2 / p1)
    return flux * so2 * (x - before) - 1000.0 * DENSITY * DZ * rate


def rates(solid, flow, so2):
    """The rate of change of each cell's catalyst temperature."""
    flux, gas, x, heat = 0.35304 * flow, FEED, 0.0, []
    passing = math.exp(-TRANSFER * DZ / (flux * GAS_CP))
    for temperature in solid.tolist():
        constants = (
            math.exp(12.07 - 130000 / (8.31 * temperature)),
            math.exp(22.75 - 224000 / (8.31 * temperature)),
        )
        converted = brentq(_imbalance, 0.0, 0.999999, (x, so2, flux, *constants), xtol=1e-9)
        leaving = temperature + (gas - temperature) * passing
        heat.append(flux * (GAS_CP * (gas - leaving) + so2 * HEAT * (converted - x)))
        gas, x = leaving, converted
    inlet_loss = (solid[0] - FEED) / (1 / 75.5 + DZ / (2 * CONDUCTIVITY))
    conduction = np.diff(np.r_[inlet_loss, CONDUCTIVITY / DZ * np.diff(solid), 0.0])
    return (np.array(heat) + conduction) / (DENSITY * SOLID_CP * DZ)
