"""The whole incinerator against a separate simulation, SciPy and its own balances."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import loopwright
from loopwright.errors import InputError
from tests.plant import incinerator_equations as equations

OUTLET = "incinerator.outlet_temperature"


def bare(scan=1, interpret=False, **pins):
    plant = {"incinerator": {"type": "incinerator", **pins}}
    return loopwright.load({"name": "bare", "scan": scan, "plant": plant}, interpret=interpret)


def controlled(heat_to=275, values=None, **pins):
    pins |= {"initial_inlet_min": heat_to, "initial_inlet_max": heat_to + 5}
    setpoints = {"TIC-1401a.sp": heat_to, "TIC-1401b.sp": heat_to + 5}
    plant = {f"incinerator.{pin}": value for pin, value in pins.items()}
    return loopwright.load("incinerator", set=plant | setpoints | (values or {}))


def read(station, *pins):
    return [station[f"incinerator.{pin}"] for pin in pins]


@pytest.mark.parametrize(
    ("heat_to", "voc", "temperatures", "power", "positions"),
    [
        (250, 3000, [250, 328.8], 3.02, [0, 0, 39.6]),
        (250, 5000, [255, 386.4], 0, [18.1, 0, 39.6]),
        (250, 10000, [255, 450], 0, [31.9, 26.7, 50.7]),
        (275, 5000, [280, 411.4], 0, [12.6, 0, 39.6]),
        (275, 10000, [280, 450], 0, [11.1, 41.8, 57.3]),
    ],
)
def test_it_starts_in_the_steady_state_that_the_loops_reach(heat_to, voc, temperatures, power, positions):
    started, driven = controlled(heat_to, voc=voc), controlled(heat_to, voc=7000)
    run = started.run("1 h")
    assert max(np.ptp(run[tag]) for tag in ("TT-1401", "TT-1402", "TV-1401", "TV-1402", "EH-1401")) < 1e-6
    driven["incinerator.voc"] = voc
    driven.step(60_000)
    for station in (started, driven):
        assert read(station, "inlet_temperature", "outlet_temperature") == approx(temperatures, abs=0.3)
        assert station["incinerator.heater_power"] == approx(power, abs=0.1)
        assert read(station, "bypass_valve", "air_valve", "fan_speed") == approx(positions, abs=0.5)
        assert station["incinerator.lit"]


@pytest.mark.parametrize(
    "pins",
    [
        {"voc": 0},
        {"voc": 3700},  # between the two setpoints, with neither heater nor bypass
        {"voc": 20_000},  # more than the air can dilute
        {"cells": 37, "waste_flow": 0.3, "initial_suction": -40, "bed": {"wall_loss": 25}},
        {"initial_inlet_min": 150, "voc": 1000, "initial_inlet_max": 150, "bed": {"adsorption": True}},
        {"cold": True, "waste_temperature": 15},
    ],
)
def test_it_starts_at_rest_wherever_it_is_put(pins):
    run = bare(**pins).run("1 h")
    assert max(np.ptp(values) for values in run.values()) < 1e-6


@pytest.mark.parametrize(
    ("pins", "words"),
    [
        ({"waste_flow": 0.7}, "initial_suction: .* of the fan"),
        ({"voc": 0, "heater": {"rated_power": 5}}, "initial_inlet_min: .* the heater has 5 kW"),
        ({"initial_inlet_min": 300}, "must not be above initial_inlet_max"),
    ],
)
def test_an_operating_point_out_of_reach_is_refused(pins, words):
    with pytest.raises(InputError, match=words):
        bare(**pins)


def on_the_third_cell():
    pid = {"pv": "TT-1403", "kp": 1, "ti": 200}
    return loopwright.load({"extends": "incinerator", "blocks": {"TIC-1402": pid}})


@pytest.mark.parametrize(
    ("make", "outlet", "hottest"),
    [
        (controlled, (409.6, 475.5), 531),
        (lambda: loopwright.load("incinerator-split-range"), (407.6, 475.3), 531),
        (on_the_third_cell, (410.6, 450.0), 467),
        (lambda: controlled(250), (386.1, 469.4), 521),
        (lambda: controlled(values={"TIC-1402.mode": "manual"}), (411.4, 542.8), 556),
    ],
)
def test_the_swing(make, outlet, hottest):
    station, runs = make(), []
    for voc in (10_000, 5000):
        station.ramp("incinerator.voc", voc, over=900)
        runs.append(station.run(14_400))
    both = np.concatenate([run[OUTLET] for run in runs])
    assert (both.min(), both.max()) == approx(outlet, abs=2)
    assert runs[0]["incinerator.hot_spot"].max() == approx(hottest, abs=3)


def test_waste_flow_step():
    station = controlled(voc=7000)
    station["incinerator.waste_flow"] = 1.2 * 0.23
    run = station.run(300)
    assert run["PT-1415"].max() == approx(-7.1, abs=1)
    assert run.time[abs(run["PT-1415"] + 20) > 1][-1] == approx(32, abs=5)


def test_cold_start():
    run = controlled(cold=True, voc=0).run("1 h")
    assert run[OUTLET][0] == 15
    assert run.time[run["incinerator.lit"].argmax()] == approx(1490, rel=0.05)
    assert run["incinerator.heater_power"].max() == approx(61.5, abs=2)


@pytest.mark.parametrize(
    ("heat_to", "seconds", "lit"), [(250, 1800, True), (250, 2100, False), (275, 3600, True)]
)
def test_a_spell_without_voc(heat_to, seconds, lit):
    station = controlled(heat_to, voc=7000)
    station["incinerator.voc"] = 0
    station.step(seconds)
    station["incinerator.voc"] = 5000
    station.step(20_000)
    assert station["incinerator.lit"] == lit


@pytest.mark.parametrize("adsorption", [True, False])
def test_stored_voc_burns_at_once(adsorption):
    no_trip = {"TSHH-1402.outlet.bypass": True, "TSHH-1402.bed.bypass": True}
    station = controlled(200, no_trip | {"incinerator.bed.adsorption": adsorption}, voc=0)
    station["incinerator.voc"] = 5000
    slip = station.run(1800)["incinerator.slip"].sum() / 3600
    assert station["incinerator.bed.stored_voc"] + slip == approx(1800 * 0.23 * 5000 / 1.293e6, rel=2e-3)
    assert station["incinerator.bed.stored_voc"] == approx(1.52 * adsorption, abs=0.01)
    station.write({"TIC-1401a.sp": 280, "TIC-1401b.sp": 285})
    run = station.run("2 h")
    if adsorption:
        assert run.time[run["incinerator.lit"].argmax()] - 1800 == approx(609, abs=15)
    assert run[OUTLET].max() == (approx(695, abs=25) if adsorption else approx(413, abs=2))


def heat_held(station):
    """In J, from an arbitrary zero. A gas whose density falls with its temperature holds cp 353.4 V ln(T)."""
    wall, catalyst = read(station, "exchanger.wall_profile", "bed.catalyst_profile")
    gases = read(
        station, "exchanger.cold_profile", "exchanger.hot_profile", "inlet_temperature", "bed.gas_profile"
    )
    logarithms = [np.log(gas + 273.15).mean() for gas in gases]
    return (
        2400 * 500 * wall.mean()
        + 280 * 800 * catalyst.mean()
        + 1030 * 353.4 * np.dot([1.8, 2.3, 0.24, 0.5], logarithms)
    )


@pytest.mark.parametrize("cells", [10, 25])
def test_energy_is_conserved_round_the_loop(cells):
    """A cold start, ignition, bypass and dilution, with the plant stepped once a scan."""
    plant = {"cold": True, "voc": 9000, "cells": cells, "waste_temperature": 15, "bed": {"wall_loss": 0}}
    station = loopwright.load({"extends": "incinerator", "scan": 0.5, "plant": {"incinerator": plant}})
    before = heat_held(station)
    run = {tag.removeprefix("incinerator."): values for tag, values in station.run("4 h").items()}
    assert run["bypass_valve"].max() > 5
    assert run["air_valve"].max() > 5
    now, then = slice(1, None), slice(None, -1)
    flow = run["fan_flow"][then]
    burnt = flow * 0.23 / (0.23 + run["air_flow"][then]) * 9000 / 1.293e6 - run["slip"][now] / 3600
    gained = (
        1e3 * run["heater_power"][now] + 35e6 * burnt - flow * 1030 * (run["stack_temperature"][now] - 15)
    )
    assert heat_held(station) - before == approx(0.5 * gained.sum(), rel=1e-5)


def test_it_agrees_with_solve_ivp_at_any_scan():
    times, commands = np.arange(0, 1800, 60), np.array([0.05, 0.3, 0.2, 0.5])
    start = equations.starting_state(bare())
    states = solve_ivp(
        equations.rates, (0, 1800), start, "BDF", times, args=(0.25, 8000, commands), rtol=1e-7, atol=1e-7
    ).y
    pins = ("waste_flow", "voc", "heater_command", "bypass_valve", "air_valve", "fan_speed")
    for scan in (0.1, 1, 60):
        station = bare(scan)
        station.write(
            {f"incinerator.{p}": v for p, v in zip(pins, (0.25, 8000, *100 * commands), strict=True)}
        )
        run = station.run(1800, every=60)
        assert run[OUTLET] == approx(states[equations.OUTLET], abs=0.1)
        assert run["incinerator.inlet_temperature"] == approx(states[equations.INLET], abs=0.1)
        assert run["incinerator.suction"] == approx(states[equations.PRESSURE], abs=0.01)


def test_the_header_is_still_when_the_waste_gas_stops():
    station = bare()
    station["incinerator.waste_flow"] = 0
    run = station.run(600)
    assert run["incinerator.fan_flow"][-100:] == approx(0, abs=1e-6)
    assert run["incinerator.suction"][-100:] == approx(-600 * (station["incinerator.fan_speed"] / 100) ** 2)


def test_it_says_when_it_is_too_hot_for_its_model():
    station = bare()
    station["incinerator.voc"] = 40_000
    run = station.run("1 h")
    assert (run.quality(OUTLET) == (run["incinerator.hot_spot"] > 1000)).all()
    assert "above 1000 degC" in station.notices[0]


def test_interpreted_equals_compiled():
    runs = [bare(interpret=interpret, air_valve=35).run(10).rows for interpret in (False, True)]
    assert runs[0] == approx(runs[1], rel=1e-12)
