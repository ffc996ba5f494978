"""The boiler against IAPWS-IF97, Stojnic's operating point, a separate simulation and its balances."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import loopwright
from loopwright.engine import Quality
from loopwright.errors import InputError
from loopwright.plant.boiler.steam import Saturation, liquid_enthalpy
from tests.plant import boiler_equations as equations


def bare(scan=0.5, interpret=False, **pins):
    station = {"name": "bare", "scan": scan, "plant": {"boiler": {"type": "boiler", **pins}}}
    return loopwright.load(station, interpret=interpret)


def controlled(scheme="three_element", **pins):
    values = {f"boiler.{pin}": value for pin, value in pins.items()}
    return loopwright.load("boiler", set=values | {"LIC-201.scheme": scheme})


def millimetres(run):
    return 1000 * (run["boiler.level"] - 0.92)


def assert_extreme(run, size, at=None):
    """The level's largest excursion with the sign of `size`, within 10 % or 1 mm, and 5 s."""
    index = np.argmax(np.sign(size) * millimetres(run))
    assert millimetres(run)[index] == approx(size, rel=0.1, abs=1)
    assert at is None or run.time[index] == approx(at, abs=5)


@pytest.mark.parametrize(
    ("bar", "celsius", "water", "steam", "water_enthalpy", "steam_enthalpy"),
    [  # IAPWS-IF97
        (15, 198.295, 866.650, 7.593, 844.717, 2791.011),
        (30, 233.858, 821.895, 15.001, 1008.371, 2803.265),
        (45, 257.439, 787.611, 22.697, 1122.143, 2797.997),
        (70, 285.830, 739.724, 36.524, 1267.437, 2772.569),
    ],
)
def test_steam_tables(bar, celsius, water, steam, water_enthalpy, steam_enthalpy):
    sat = Saturation()
    sat.look_up(bar * 1e5)
    assert sat.temperature - 273.15 == approx(celsius, abs=0.002)
    assert (sat.water_density, sat.steam_density) == approx((water, steam), abs=0.03)
    assert (sat.water_enthalpy, sat.steam_enthalpy) == approx(
        (1e3 * water_enthalpy, 1e3 * steam_enthalpy), abs=60
    )


def test_feed_enthalpy():
    assert [liquid_enthalpy(t) for t in (105, 150, 200)] == approx([443.45e3, 634.74e3, 853.59e3], abs=400)


@pytest.mark.parametrize(
    ("pins", "expected"),
    [
        (
            {},
            {
                "burner.air_flow": (17.50, 0.05),
                "burner.gas_flow": (21.80, 0.05),
                "flame_temperature": (1770, 3),
                "duty": (23.70, 0.05),
                "gas_exit_temperature": (785.3, 3),
                "steam_temperature": (257.44, 0.05),
                "steam_flow": (14.14, 0.05),
                "steam_fraction": (0.114, 0.002),
                "circulation": (124.0, 0.5),
                "steam_valve": (29.3, 0.2),
                "feed_valve": (50.51, 0.2),
            },
        ),
        ({"burner": {"loss": 0}}, {"flame_temperature": (1849, 5)}),
        ({"sulfur_temperature": 135}, {"flame_temperature": (1761, 3)}),
        ({"furnace": {"area": 129}}, {"gas_exit_temperature": (840, 3), "duty": (22.44, 0.05)}),
        ({"sulfur_flow": 3.87}, {"duty": (23.7 * (1 - 0.0766), 0.047), "gas_exit_temperature": (758.3, 3)}),
        (
            {"sulfur_flow": 4.73},
            {"duty": (23.7 * 1.0735, 0.047), "gas_exit_temperature": (810.2, 3), "circulation": (125.3, 0.3)},
        ),
        ({"feed_temperature": 200}, {"steam_flow": (12.19, 0.05), "feed_valve": (43.53, 0.2)}),
        ({"feed_temperature": 150}, {"steam_flow": (10.96, 0.05), "steam_valve": (22.70, 0.2)}),
    ],
)
def test_operating_points(pins, expected):
    station = bare(**pins)
    for pin, (value, tolerance) in expected.items():
        assert station[f"boiler.{pin}"] == approx(value, abs=tolerance), pin


@pytest.mark.parametrize(
    "pins",
    [
        {},
        {"sulfur_flow": 2.5, "riser_swell": False, "feed_temperature": 150},
        {"sulfur_flow": 6, "feed_temperature": 105, "air_ratio": 0.8, "air_temperature": 20},
        {"initial_pressure": 15, "initial_level": 0.5, "sulfur_flow": 3},
        {"initial_pressure": 70, "feed_pressure": 85},
    ],
)
def test_it_starts_at_rest_wherever_it_is_put(pins):
    run = bare(**pins).run("10 min")
    assert run["boiler.pressure"] == approx(pins.get("initial_pressure", 45), abs=1e-6)
    assert run["boiler.level"] == approx(pins.get("initial_level", 0.92), abs=1e-6)
    assert not run.quality("boiler.level").any()


def test_the_station_starts_at_rest_when_the_firing_comes_down_a_wire(tmp_path):
    path = tmp_path / "wired.yaml"
    path.write_text("extends: boiler\noutputs:\n  FV-205: {from: 3, sim: boiler.sulfur_flow}\n")
    run = loopwright.load(path).run("10 min")
    assert run["FT-203"][0] < 11
    assert max(np.ptp(run[tag]) for tag in ("LT-201", "PT-202", "LV-201", "PV-202")) < 1e-6


def test_an_operating_point_beyond_the_valves_is_refused():
    with pytest.raises(InputError, match=r"initial_pressure.*feed valve passes at most 7\.23 kg/s"):
        bare(initial_pressure=59)


@pytest.mark.parametrize(
    ("swell", "pressure", "peak", "trough"), [(0, 43.12, 9.5, -25.4), (1, 43.11, 20, -49.1)]
)
def test_steam_valve_step(swell, pressure, peak, trough):
    station = controlled(riser_swell=bool(swell))
    station.run(100)
    station.write({"PIC-202.mode": "manual", "PIC-202.manual_out": 31})
    assert_extreme(station.run(200), peak, at=117)
    assert station["boiler.pressure"] == approx(pressure, abs=0.03)
    station.write("PIC-202.mode", "auto")
    run = station.run(600)
    assert_extreme(run, trough, at=324)
    assert run.time[abs(run["boiler.pressure"] - 45) > 0.1][-1] == approx(405, abs=5)


@pytest.mark.parametrize(
    ("swell", "sulfur", "level", "at"),
    [(False, 4.73, -5.9, 12), (True, 4.73, 17.8, 28), (False, 3.87, 6.1, 12), (True, 3.87, -19.4, 28)],
)
def test_firing_steps(swell, sulfur, level, at):
    station = controlled(riser_swell=swell)
    station["boiler.sulfur_flow"] = sulfur
    run = station.run(300)
    assert_extreme(run, level, at)
    if sulfur > 4.3:
        assert run["boiler.pressure"].max() == approx(45.15, abs=0.03)
        assert run.time[run["boiler.pressure"].argmax()] == approx(24, abs=5)


@pytest.mark.parametrize(("feed", "dip", "back_at"), [(257.44, 0, 0), (200, -3.0, 34), (150, -9.9, 54)])
def test_cold_feed_first_shrinks_the_level(feed, dip, back_at):
    station = controlled(feed_temperature=feed)
    station.write({"LIC-201.mode": "manual", "LIC-201.manual_out": station["LV-201"] + 5})
    run = station.run(100)
    assert millimetres(run).min() == approx(dip, abs=1)
    assert run.time[millimetres(run) < 1e-6][-1] == approx(back_at, abs=5)


@pytest.mark.parametrize(
    ("swell", "sulfur", "single", "three"),
    [
        (True, 4.73, (-25.1, 13.4), (17.0, 1.7)),
        (True, 3.01, (82.6, 44.5), (-61.4, 7.4)),
        (True, None, (30.8, 19.3), (28.7, 4.0)),
        (False, 4.73, (-24.0, 12.0), (-6.7, 1.7)),
        (False, 3.01, (78.3, 39.1), (22.2, 5.6)),
    ],
)
def test_three_elements_beside_one(swell, sulfur, single, three):
    for scheme, (peak, error) in (("single_element", single), ("three_element", three)):
        station = controlled(scheme, riser_swell=swell, feed_temperature=200)
        station.step()
        opened = {"PIC-202.mode": "manual", "PIC-202.manual_out": 1.1 * station["PV-202"]}
        station.write({"boiler.sulfur_flow": sulfur} if sulfur else opened)
        run = station.run(2000)
        assert_extreme(run, peak)
        assert abs(millimetres(run)).sum() * station.scan / 1000 == approx(error, rel=0.1)


@pytest.mark.parametrize("swell", [0, 1])
def test_it_agrees_with_solve_ivp_at_any_scan(swell):
    """Both start from rest at 200 degC feed, and all three inputs step."""
    feed = (swell, 853.56e3, 1.016)
    rest = equations.NOMINAL.copy()
    rest[10:] = 0.2525, 0.4353
    times = np.arange(0, 300, 30)
    states = solve_ivp(
        equations.rates, (0, 300), rest, "LSODA", times, args=(3.5, 0.28, 0.40, *feed), rtol=1e-9, atol=1e-9
    ).y.T
    for scan in (0.03, 0.5, 30):
        station = bare(scan, riser_swell=bool(swell), feed_temperature=200)
        station.write({"boiler.sulfur_flow": 3.5, "boiler.steam_valve": 28, "boiler.feed_valve": 40})
        run = station.run(300, every=30)
        # The solver's starting state has four digits, which sets these tolerances.
        assert run["boiler.level"] == approx([equations.level(state, swell) for state in states], abs=2e-4)
        assert run["boiler.pressure"] == approx(states[:, 7] / 1e5, abs=1e-3)
        assert run["boiler.gas_exit_temperature"] == approx(states[:, 2] - 273.15, abs=0.05)


def test_mass_is_conserved():
    station = controlled(feed_temperature=200)
    station["boiler.sulfur_flow"] = 3.01
    run = station.run(600)
    gained = run["boiler.inventory"][-1] - run["boiler.inventory"][0]
    assert gained == approx(
        np.trapezoid(run["boiler.feed_flow"] - run["boiler.steam_flow"], run.time), abs=0.02
    )
    assert gained == approx(175.05, rel=0.01)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"feed_valve": 0}, "level has left"),
        ({"feed_valve": 100}, "level has left"),
        ({"steam_valve": 0}, "pressure has left"),
        ({"steam_valve": 100, "sulfur_flow": 0}, "pressure has left"),
        ({"steam_valve": 0, "feed_valve": 0, "sulfur_flow": 0}, "boiling has stopped"),
        ({"air_temperature": 600, "air_ratio": 1, "sulfur_flow": 10}, "flame is above"),
    ],
)
def test_it_says_when_its_model_no_longer_holds(change, words):
    station = bare()
    station.write({f"boiler.{pin}": value for pin, value in change.items()})
    station.run("2 h", tags=[])
    assert any(words in notice for notice in station.notices)
    assert station.quality("boiler.level") == station.quality("boiler.steam_flow") == Quality.UNCERTAIN
    assert station["station.faults"] == 0


def test_the_controllers_bring_it_back_from_a_dry_drum():
    station = controlled()
    station.force("LV-201", 0, "20 min")
    run = station.run("3 h")
    assert run["boiler.level"].min() < 0
    assert (station["boiler.level"], station["boiler.pressure"]) == approx((0.92, 45), abs=1e-3)
    assert station.quality("LT-201") == Quality.GOOD


def test_interpreted_equals_compiled():
    runs = [bare(interpret=interpret, steam_valve=35).run(3).rows for interpret in (False, True)]
    assert runs[0] == approx(runs[1], rel=1e-12)
