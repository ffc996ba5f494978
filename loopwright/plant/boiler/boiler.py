"""The whole boiler: burner, furnace, drum and valves."""

from typing import Final

from loopwright.engine import (
    Derived,
    Input,
    Output,
    Part,
    Plant,
    Setting,
    SettingError,
    Setup,
    State,
)
from loopwright.engine.maths import clamp
from loopwright.plant.boiler.burner import Burner
from loopwright.plant.boiler.drum import HIGHEST_LEVEL, Drum
from loopwright.plant.boiler.furnace import Furnace
from loopwright.plant.boiler.gas import HOTTEST
from loopwright.plant.boiler.steam import (
    BAR,
    DESIGN_PRESSURE,
    HIGHEST_PRESSURE,
    LOWEST_PRESSURE,
    liquid_enthalpy,
)
from loopwright.plant.boiler.valves import Valves
from loopwright.plant.stepping import STAGES, steps_in
from loopwright.plant.units import ZERO_CELSIUS

_LONGEST_STEP: Final = 0.1  # s: stable up to 27 /s, and the fastest mode is 4.6 /s at design load
# The inputs' bounds.
_SULFUR: Final = (0.0, 10.0)
_AIR_RATIO: Final = (0.5, 1.0)
_AIR: Final = (-40.0, 600.0)
_MELT: Final = (115.0, 250.0)
_FEED: Final = (20.0, 286.0)


class Boiler(Plant, name="boiler"):
    """Sulfur burner, waste-heat boiler and steam drum, after Stojnic (1997) and Astrom and Bell (2000).

    It starts at rest at `initial_pressure` and `initial_level`, its valves balancing the firing.
    While it is outside the range of its model, its outputs are uncertain.
    """

    settles = True

    sulfur_flow: float = Input(
        "Sulfur to the burner", unit="kg/s", default=4.3, minimum=_SULFUR[0], maximum=_SULFUR[1], delayed=True
    )
    air_ratio: float = Input(
        "Air over what would burn all the sulfur",
        default=0.95, minimum=_AIR_RATIO[0], maximum=_AIR_RATIO[1], delayed=True,
    )  # fmt: skip
    air_temperature: float = Input(
        "Combustion air", unit="degC", default=220.0, minimum=_AIR[0], maximum=_AIR[1], delayed=True
    )
    sulfur_temperature: float = Input(
        "Liquid sulfur", unit="degC", default=180.0, minimum=_MELT[0], maximum=_MELT[1], delayed=True
    )
    feed_temperature: float = Input(
        "Feedwater; by default it boils at `initial_pressure`",
        unit="degC", default=257.44, minimum=_FEED[0], maximum=_FEED[1], delayed=True,
    )  # fmt: skip
    feed_pressure: float = Input(
        "Pressure ahead of the feed valve", unit="bar", default=60.0, minimum=0.0, delayed=True
    )
    steam_valve: float = Input(
        "Steam valve command; by default the opening at rest",
        unit="%",
        minimum=0.0,
        maximum=100.0,
        delayed=True,
    )
    feed_valve: float = Input(
        "Feed valve command; by default the opening at rest",
        unit="%",
        minimum=0.0,
        maximum=100.0,
        delayed=True,
    )

    initial_pressure: float = Setting(
        "Drum pressure at the start",
        unit="bar", default=DESIGN_PRESSURE, minimum=LOWEST_PRESSURE, maximum=HIGHEST_PRESSURE,
    )  # fmt: skip
    initial_level: float = Setting(
        "Drum level at the start", unit="m", default=0.92, above=0.0, below=HIGHEST_LEVEL
    )
    riser_swell: bool = Setting(
        "Steam in the risers lifts the level, as in Astrom and Bell; false gives Stojnic's drum", default=True
    )

    pressure: float = Output("Drum pressure, absolute", unit="bar")
    level: float = Output("Drum level, bubbles included", unit="m")
    steam_flow: float = Output("Steam from the drum", unit="kg/s")
    feed_flow: float = Output("Feedwater to the drum", unit="kg/s")
    duty: float = Output("Heat to the water", unit="MW")
    flame_temperature: float = Output("Flame temperature", unit="degC")
    gas_exit_temperature: float = Output("Flue gas after the last section", unit="degC")
    steam_temperature: float = Output("Boiling temperature in the drum", unit="degC")
    circulation: float = Output("Flow through the downcomers", unit="kg/s")
    steam_fraction: float = Output("Mass fraction of steam at the top of the risers")
    inventory: float = Output("All the water and steam in the boiler", unit="kg")
    level_outside: bool = Output(
        "The drum is dry or flooded",
        detail=True,
        doubts=True,
        notice=f"the level has left 0 to {HIGHEST_LEVEL:g} m, and the model knows no dry or flooded drum",
    )
    pressure_outside: bool = Output(
        "The pressure is beyond the steam tables",
        detail=True,
        doubts=True,
        notice=f"the pressure has left {LOWEST_PRESSURE:g} to {HIGHEST_PRESSURE:g} bar, the model's range",
    )
    firing_outside: bool = Output(
        "The firing or the feed is beyond the model",
        detail=True,
        doubts=True,
        notice=f"the model does not hold: boiling has stopped, the flame is above {HOTTEST:g} K, "
        "or an input of the burner or the feed temperature is beyond its bounds",
    )

    burner: Burner = Part()
    furnace: Furnace = Part()
    drum: Drum = Part()
    valves: Valves = Part()
    feed_enthalpy: float = Derived()
    inputs_clipped: bool = State("A wire has brought a value beyond an input's bounds")

    def prepare(self, setup: Setup) -> None:
        drum = self.drum
        drum.riser_swell, drum.pressure.value = self.riser_swell, self.initial_pressure * BAR
        drum.refresh()
        boiling = drum.sat.temperature
        if not setup.given("feed_temperature"):
            self.feed_temperature = boiling - ZERO_CELSIUS
        self._take_inputs()
        drum.size_for(self.feed_enthalpy)
        drum.refresh()
        self.furnace.settle(self.burner, boiling)
        duty = self.furnace.duty(boiling)
        drum.settle(duty, self.feed_enthalpy, self.initial_level)
        self._settle_valves(drum.steady_flow(duty, self.feed_enthalpy))
        if setup.wired("steam_valve") or not setup.given("steam_valve"):
            self.steam_valve = 100.0 * self.valves.steam.value
        if setup.wired("feed_valve") or not setup.given("feed_valve"):
            self.feed_valve = 100.0 * self.valves.feed.value

    def _settle_valves(self, flow: float) -> None:
        steam = self.valves.most_steam(self.initial_pressure)
        feed = self.valves.most_feed(self.feed_pressure - self.initial_pressure)
        for valve, most, cure in (("steam", steam, "it"), ("feed", feed, "feed_pressure")):
            if flow > most:
                raise SettingError(
                    "initial_pressure",
                    f"at {self.initial_pressure:g} bar the {valve} valve passes at most {most:.3g} kg/s, "
                    f"and the firing raises {flow:.3g} kg/s of steam; raise {cure} or lower sulfur_flow",
                )
        self.valves.steam.value = flow / steam
        self.valves.feed.value = flow / feed if feed else 0.0

    def _within(self, value: float, bounds: tuple[float, float]) -> float:
        if not bounds[0] <= value <= bounds[1]:
            self.inputs_clipped = True
        return clamp(value, bounds[0], bounds[1])

    def _take_inputs(self) -> None:
        self.inputs_clipped = False
        self.burner.fire(
            self._within(self.sulfur_flow, _SULFUR),
            self._within(self.air_ratio, _AIR_RATIO),
            self._within(self.air_temperature, _AIR) + ZERO_CELSIUS,
            self._within(self.sulfur_temperature, _MELT),
        )
        self.feed_enthalpy = liquid_enthalpy(self._within(self.feed_temperature, _FEED))

    def step(self, dt: float) -> None:
        drum = self.drum
        self._take_inputs()
        drum.refresh()
        self.pressure, self.level, self.inventory = drum.pressure.value / BAR, drum.level(), drum.mass()
        self.steam_flow = self.valves.steam_flow(self.pressure)
        self.feed_flow = self.valves.feed_flow(self.feed_pressure - self.pressure)
        self.duty = self.furnace.duty(drum.sat.temperature) / 1e6
        flame = self.burner.flame() if self.burner.sulfur > 0.0 else self.furnace.front.gas.value
        self.flame_temperature = flame - ZERO_CELSIUS
        self.gas_exit_temperature = self.furnace.rear.gas.value - ZERO_CELSIUS
        self.steam_temperature = drum.sat.temperature - ZERO_CELSIUS
        self.circulation, self.steam_fraction = drum.risers.flow, drum.risers.quality.value
        self.level_outside = not 0.0 <= self.level <= HIGHEST_LEVEL
        self.pressure_outside = not LOWEST_PRESSURE - 1e-6 <= self.pressure <= HIGHEST_PRESSURE + 1e-6
        self.firing_outside = self.inputs_clipped or flame > HOTTEST or not drum.risers.boiling()

    def _balance(self) -> None:
        pressure, boiling = self.drum.pressure.value / BAR, self.drum.sat.temperature
        self.valves.drive(self.steam_valve / 100.0, self.feed_valve / 100.0)
        self.furnace.balance(self.burner, boiling)
        self.drum.balance(
            self.furnace.duty(boiling),
            self.valves.feed_flow(self.feed_pressure - pressure),
            self.feed_enthalpy,
            self.valves.steam_flow(pressure),
        )

    def advance(self, dt: float) -> None:
        self._take_inputs()
        self.drum.refresh()
        steps = steps_in(dt, _LONGEST_STEP)
        for _ in range(steps):
            for stage in range(STAGES):
                self._balance()
                self.valves.move(stage, dt / steps)
                self.furnace.move(stage, dt / steps)
                self.drum.move(stage, dt / steps)
