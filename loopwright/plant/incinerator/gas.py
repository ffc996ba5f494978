"""The gas, taken as air at one atmosphere. Temperatures are in degC throughout this package."""

from typing import Final

from loopwright.engine import Vector, helper
from loopwright.engine.maths import clamp
from loopwright.plant.units import ZERO_CELSIUS

CP: Final = 1030.0  # J/(kg K)
DESIGN_FLOW: Final = 0.23  # kg/s
NORMAL_DENSITY: Final = 1.293e6  # mg/Nm3
LEAST_FLOW: Final = 1e-6  # kg/s: with none at all, a steady state is not unique
COLDEST: Final = -100.0
HOTTEST: Final = 1000.0
OVERHEATED: Final = f"gas is above {HOTTEST:g} degC, where the model no longer holds"
MOST_CELLS: Final = 100
LONGEST_STEP: Final = 0.5  # s
_DENSITY_TIMES_KELVIN: Final = 353.4
_STOP: Final = 5000.0  # keeps a heater with no flow finite


@helper
def bounded(temperature: float) -> float:
    return clamp(temperature, COLDEST, _STOP)


@helper
def mixed(temperature: float, holdup: float, conductance: float, heat: float, step: float) -> float:
    """A well-mixed cell's next temperature, by backward Euler, since gas is far quicker than the step.

    The cell gains `heat - conductance * temperature`, in W. `holdup` is its volume times cp.
    """
    inertia = holdup * _DENSITY_TIMES_KELVIN / ((temperature + ZERO_CELSIUS) * step)
    return bounded((inertia * temperature + heat) / (inertia + conductance))


@helper
def copy_profile(source: Vector, target: Vector) -> None:
    for cell in range(len(source)):
        target[cell] = source[cell]
