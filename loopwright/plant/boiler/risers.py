"""Natural circulation through the downcomers and risers, after Astrom and Bell (2000)."""

import math
from typing import Final

from loopwright.engine import Derived, Part, Struct
from loopwright.engine.maths import clamp
from loopwright.plant.boiler.steam import Saturation
from loopwright.plant.stepping import Variable

RISER_VOLUME: Final = 6.5  # m3
DOWNCOMER_VOLUME: Final = 2.0
_CIRCULATION: Final = 0.205  # m3/s, fitted to 124 kg/s
_LEAST_QUALITY: Final = 1e-5  # the void fraction's formulas are 0/0 without steam


class Risers(Struct):
    """The steam quality rises linearly along the tubes. All is in SI units."""

    quality: Variable = Part("Mass fraction of steam at the top")
    void: float = Derived("Mean volume fraction of steam")
    void_per_quality: float = Derived()
    void_per_pressure: float = Derived()
    flow: float = Derived()

    def boiling(self) -> bool:
        return self.quality.value > _LEAST_QUALITY

    def circulate(self, sat: Saturation) -> None:
        """Find the void fraction, its slopes, and the flow that its buoyancy drives."""
        self.quality.value = clamp(self.quality.value, _LEAST_QUALITY, 1.0)
        water, steam, gap = sat.water_density, sat.steam_density, sat.density_gap
        expansion = self.quality.value * gap / steam
        mean, top = math.log1p(expansion) / expansion, 1.0 / (1.0 + expansion)
        self.void = water / gap * (1.0 - mean)
        self.void_per_quality = water / (steam * expansion) * (mean - top)
        self.void_per_pressure = (
            (water * sat.steam_density_slope - steam * sat.water_density_slope)
            / gap**2
            * (1.0 + (water * top - (steam + water) * mean) / steam)
        )
        self.flow = _CIRCULATION * math.sqrt(water * gap * self.void)

    def heat_carried(self, sat: Saturation) -> float:
        return self.quality.value * sat.latent_heat * self.flow

    def balance(self, sat: Saturation, duty: float, pressure_rate: float) -> None:
        """The mass and energy balance of the tubes' content gives the rate of the quality."""
        x, latent = self.quality.value, sat.latent_heat
        mixture = sat.steam_density + sat.density_gap * x
        in_water = sat.water_density * sat.water_enthalpy_slope - x * latent * sat.water_density_slope
        in_steam = (1.0 - x) * latent * sat.steam_density_slope + sat.steam_density * sat.steam_enthalpy_slope
        per_pressure = RISER_VOLUME * (
            in_water * (1.0 - self.void)
            + in_steam * self.void
            + mixture * latent * self.void_per_pressure
            - 1.0
        )
        per_quality = RISER_VOLUME * mixture * latent * self.void_per_quality
        rate = (duty - self.heat_carried(sat) - per_pressure * pressure_rate) / per_quality
        self.quality.rate = rate if self.boiling() else max(rate, 0.0)

    def mass_rate(self, sat: Saturation, pressure_rate: float) -> float:
        """How fast the tubes' content grows, in kg/s."""
        squeezed = self.void * sat.steam_density_slope + (1.0 - self.void) * sat.water_density_slope
        void_rate = self.void_per_pressure * pressure_rate + self.void_per_quality * self.quality.rate
        return RISER_VOLUME * (squeezed * pressure_rate - sat.density_gap * void_rate)

    def settle(self, sat: Saturation, duty: float) -> None:
        """For `prepare`: find the quality that carries the duty away."""
        from scipy.optimize import brentq

        def surplus(quality: float) -> float:
            self.quality.value = quality
            self.circulate(sat)
            return duty - self.heat_carried(sat)

        if surplus(_LEAST_QUALITY) > 0.0:
            surplus(brentq(surplus, _LEAST_QUALITY, 1.0, xtol=1e-15))
