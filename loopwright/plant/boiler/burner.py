"""The burner: liquid sulfur and too little air give SO2, S2 and nitrogen."""

from typing import Final

from loopwright.engine import Derived, Output, Param, Struct
from loopwright.plant.boiler.gas import (
    DISULFUR,
    NITROGEN,
    OXYGEN,
    SULFUR_DIOXIDE,
    Cubic,
    enthalpy,
    heat_capacity,
)

_SULFUR_MASS: Final = 0.03206  # kg/mol
_OXYGEN_MASS: Final = 0.031999
_NITROGEN_MASS: Final = 0.028013
_NITROGEN_PER_OXYGEN: Final = 79.0 / 21.0
_HEAT_TO_SO2: Final = 296_830.0  # J released per mole of sulfur
_HEAT_TO_S2: Final = -64_200.0
# Liquid sulfur over the solid at 25 degC: NASA data at 135 and 180 degC, joined by a line.
_LIQUID_AT_180: Final = 6660.0  # J/mol
_LIQUID_CAPACITY: Final = (6660.0 - 4940.0) / 45.0
_NEWTON_STEPS: Final = 4  # from 2000 K, enough for a microkelvin


class Burner(Struct):
    """An energy balance with no hold-up. Amounts of gas are per mole of sulfur."""

    loss: float = Param("Share of the reaction heat that is lost", default=0.0526, minimum=0.0, maximum=0.5)
    air_flow: float = Output("Combustion air", unit="kg/s", detail=True)
    gas_flow: float = Output("Flue gas", unit="kg/s", detail=True)

    sulfur: float = Derived("mol/s")
    air_ratio: float = Derived()
    gas_mass: float = Derived("kg/mol")
    flame_enthalpy: float = Derived("J/mol")

    def fire(self, sulfur_flow: float, air_ratio: float, air_kelvin: float, sulfur_celsius: float) -> None:
        nitrogen = air_ratio * _NITROGEN_PER_OXYGEN
        air_mass = air_ratio * _OXYGEN_MASS + nitrogen * _NITROGEN_MASS
        self.sulfur, self.air_ratio = sulfur_flow / _SULFUR_MASS, air_ratio
        self.gas_mass = _SULFUR_MASS + air_mass
        self.air_flow, self.gas_flow = self.sulfur * air_mass, self.sulfur * self.gas_mass
        reaction = air_ratio * _HEAT_TO_SO2 + (1.0 - air_ratio) * _HEAT_TO_S2
        air = nitrogen * enthalpy(NITROGEN, air_kelvin) + air_ratio * enthalpy(OXYGEN, air_kelvin)
        liquid = _LIQUID_AT_180 + _LIQUID_CAPACITY * (sulfur_celsius - 180.0)
        self.flame_enthalpy = (1.0 - self.loss) * reaction + air + liquid

    def _mixed(self, power: int) -> float:
        return (
            self.air_ratio * (_NITROGEN_PER_OXYGEN * NITROGEN[power] + SULFUR_DIOXIDE[power])
            + 0.5 * (1.0 - self.air_ratio) * DISULFUR[power]
        )

    def flue_gas(self) -> Cubic:
        """The heat capacity of the products."""
        return self._mixed(0), self._mixed(1), self._mixed(2), self._mixed(3)

    def flame(self) -> float:
        """The flame temperature, in K."""
        gas, temperature = self.flue_gas(), 2000.0
        for _ in range(_NEWTON_STEPS):
            temperature += (self.flame_enthalpy - enthalpy(gas, temperature)) / heat_capacity(
                gas, temperature
            )
        return temperature
