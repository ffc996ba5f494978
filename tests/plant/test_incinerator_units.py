"""The exchanger, the heater and the bed, each alone."""

import numpy as np
import pytest
from pytest import approx

import loopwright
from loopwright.engine import Quality

RICH = 0.005 * 1.293e6  # mg/Nm3 for a mass fraction of 0.005


def alone(kind, scan=1, **pins):
    return loopwright.load({"name": "unit", "scan": scan, "plant": {"u": {"type": kind, **pins}}})


def read(station, *pins):
    return [station[f"u.{pin}"] for pin in pins]


def hot_bed(**pins):
    return alone("catalyst_bed", **{"inlet_temperature": 250, "voc": RICH, "initial_catalyst": 350} | pins)


def test_exchanger_at_rest_and_after_its_bypass_opens():
    station = alone("heat_exchanger")
    assert read(station, "cold_outlet", "hot_outlet", "duty") == approx([238.09, 96.91, 55.22], abs=0.02)
    station["u.bypass"] = 30
    station.run(40_000, tags=[])
    for settled in (station, alone("heat_exchanger", bypass=30)):
        outlets = read(settled, "cold_outlet", "hot_outlet", "mixed_outlet")
        assert outlets == approx([200.10, 51.29, 134.90], abs=0.1)


@pytest.mark.parametrize(("inlet", "quality"), [(900, Quality.GOOD), (6000, Quality.UNCERTAIN)])
def test_exchanger_doubts_gas_that_is_too_hot_for_its_model(inlet, quality):
    station = alone("heat_exchanger", hot_inlet=inlet)
    station.step()
    assert station.quality("u.cold_outlet") == quality


@pytest.mark.parametrize("cells", [1, 10, 100])
def test_exchanger_has_the_effectiveness_of_its_cells_in_series(cells):
    units = 1610 / 2 / (0.23 * 1030)  # NTU; endless cells give NTU / (1 + NTU)
    station = alone("heat_exchanger", cells=cells)
    assert station.run(100)["u.cold_outlet"] == approx(5 + 325 * units / (1 + units + units / cells))


def test_heater_step():
    station = alone("electric_heater", 0.01, lag=0)
    station["u.command"] = 100 / 122.1
    run = station.run(20)
    rise = run["u.outlet_temperature"] - 200
    assert rise[-1] == approx(4.221, abs=0.01)
    assert run.time[np.argmax(rise >= 0.632 * rise[-1])] == approx(0.78, abs=0.05)


def test_a_heater_with_no_flow_says_that_it_is_overheated():
    station = alone("electric_heater", command=50)
    station["u.flow"] = 0
    station.run("1 h", tags=[])
    assert station.quality("u.outlet_temperature") == Quality.UNCERTAIN
    assert "above 1000 degC" in station.notices[0]
    station["u.flow"] = 0.23
    station.run(60)
    assert station["u.outlet_temperature"] == approx(200 + 61_050 / (0.23 * 1030))


def test_a_hot_bed_lights_and_its_front_stays_in_the_second_cell():
    station = hot_bed()
    run = station.run(10_001)
    assert run["u.outlet_temperature"][[500, 1000, 2000]] == approx([380.4, 400.1, 415.6], abs=1)
    assert run["u.lit"][1:].all()
    assert station["u.gas_profile"][[0, 1, 4, 9]] == approx([274.4, 428.2, 420.2, 419.9], abs=0.3)


@pytest.mark.parametrize(
    ("pins", "cells", "expected", "tolerance"),
    [({"cp": 1013}, [1, 9], [431.3, 422.7], 0.3), ({"wall_loss": 25}, [4, 9], [399.9, 381.8], 0.5)],
)
@pytest.mark.parametrize(("initial", "seconds"), [(350, 10_000), ("off", 1)])
def test_bed_variants(pins, cells, expected, tolerance, initial, seconds):
    station = hot_bed(initial_catalyst=initial, **pins)
    station.step(seconds)
    assert station["u.gas_profile"][cells] == approx(expected, abs=tolerance)


def test_a_bed_below_ignition_never_lights():
    station = hot_bed(initial_catalyst=250)
    assert not station.run(10_000)["u.lit"].any()
    assert read(station, "outlet_temperature", "slip") == approx([250, 3600 * 0.23 * 0.005], abs=0.1)


@pytest.mark.parametrize(("inlet", "lit"), [(100, True), (90, False)])
def test_blow_out(inlet, lit):
    station = hot_bed()
    station.ramp("u.inlet_temperature", inlet, over="1 h")
    station.run("20 h", tags=[])
    assert station["u.lit"] == lit


@pytest.mark.parametrize("pins", [{"cells": 2}, {"cells": 100}, {"cells": 100, "mass": 20}])
def test_any_number_of_cells_gives_the_adiabatic_rise(pins):
    station = hot_bed(wall_loss=0, **pins)
    station.run(60 * pins.get("mass", 280), tags=[])
    assert station["u.outlet_temperature"] == approx(250 + 0.005 * 35e6 / 1030, abs=0.01)
