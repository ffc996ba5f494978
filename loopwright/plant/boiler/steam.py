"""Water and steam, as fits to IAPWS-IF97."""

import math
from typing import Final, TypeAlias

from loopwright.engine import Derived, Struct, helper
from loopwright.plant.units import ZERO_CELSIUS

BAR: Final = 1e5  # Pa
DESIGN_PRESSURE: Final = 45.0  # bar
LOWEST_PRESSURE: Final = 15.0  # bar: the range of the fits
HIGHEST_PRESSURE: Final = 70.0

# Quartics in ln(p / 45 bar), constant term first. Errors are below 0.001 K, 0.03 kg/m3 and 0.06 kJ/kg.
_Quartic: TypeAlias = tuple[float, float, float, float, float]
_TEMPERATURE: Final = (257.44, 60.9619, 7.17149, 0.642054, 0.0168249)  # degC
_WATER_DENSITY: Final = (787.619, -94.3783, -27.4608, -8.54709, -1.96416)  # kg/m3
_LOG_STEAM_DENSITY: Final = (3.12219, 1.043, 0.0632436, 0.0262809, 0.00648415)
_WATER_ENTHALPY: Final = (1122.13, 301.173, 55.9476, 13.6692, 2.79975)  # kJ/kg
_STEAM_ENTHALPY: Final = (2798.02, -30.3571, -50.907, -21.4307, -5.06253)


@helper
def _quartic(fit: _Quartic, z: float, pressure: float, scale: float) -> tuple[float, float]:
    """The value, and its slope with the pressure."""
    value = fit[0] + z * (fit[1] + z * (fit[2] + z * (fit[3] + z * fit[4])))
    slope = fit[1] + z * (2.0 * fit[2] + z * (3.0 * fit[3] + z * 4.0 * fit[4]))
    return scale * value, scale * slope / pressure


@helper
def liquid_enthalpy(celsius: float) -> float:
    """J/kg of liquid water at 45 bar, within 0.4 kJ/kg from 20 to 285 degC."""
    t = celsius / 100.0
    return 1e3 * (3.6054 + t * (425.23837 + t * (-19.96855 + t * (19.8379 + t * (-7.78255 + t * 1.41154)))))


class Saturation(Struct):
    """Water and steam at the boil, in SI units. Each slope is per Pa."""

    temperature: float = Derived()
    temperature_slope: float = Derived()
    water_density: float = Derived()
    water_density_slope: float = Derived()
    steam_density: float = Derived()
    steam_density_slope: float = Derived()
    water_enthalpy: float = Derived()
    water_enthalpy_slope: float = Derived()
    steam_enthalpy: float = Derived()
    steam_enthalpy_slope: float = Derived()
    latent_heat: float = Derived()
    density_gap: float = Derived("Water's density less steam's")

    def look_up(self, pressure: float) -> None:
        z = math.log(pressure / (DESIGN_PRESSURE * BAR))
        celsius, self.temperature_slope = _quartic(_TEMPERATURE, z, pressure, 1.0)
        self.temperature = celsius + ZERO_CELSIUS
        self.water_density, self.water_density_slope = _quartic(_WATER_DENSITY, z, pressure, 1.0)
        logarithm, relative_slope = _quartic(_LOG_STEAM_DENSITY, z, pressure, 1.0)
        self.steam_density = math.exp(logarithm)
        self.steam_density_slope = self.steam_density * relative_slope
        self.water_enthalpy, self.water_enthalpy_slope = _quartic(_WATER_ENTHALPY, z, pressure, 1e3)
        self.steam_enthalpy, self.steam_enthalpy_slope = _quartic(_STEAM_ENTHALPY, z, pressure, 1e3)
        self.latent_heat = self.steam_enthalpy - self.water_enthalpy
        self.density_gap = self.water_density - self.steam_density
