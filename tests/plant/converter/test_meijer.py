"""The steady converter, against the tables of Meijer (1972).

Where a printed figure disagrees with the rest of its own table, a comment gives it, and the expected value is
from an independent implementation.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import loopwright
from loopwright.errors import InputError
from loopwright.plant.converter.design import (
    BEDS,
    FEED,
    Bed,
    best_inlet_temperatures,
    diagram,
    equilibrium_conversion,
    feed_gas,
    run_beds,
)
from loopwright.plant.converter.gas import converted, total_flow
from loopwright.plant.converter.kubota import equilibrium_constant, rate


def changed(**beds):
    return [replace(bed, **beds.get(f"bed{number}", {})) for number, bed in enumerate(BEDS, 1)]


COLD_SHOTS = changed(
    bed2={"cold_shot": 600, "inlet_temperature": None}, bed3={"cold_shot": 300, "inlet_temperature": None}
)


def test_equilibrium_constants():
    found = [equilibrium_constant(t) for t in (523, 673, 773, 873, 973)]
    assert found == pytest.approx([67448.882, 484.892, 53.145, 9.755, 2.555], abs=0.001)


@pytest.mark.parametrize(
    ("so2", "o2", "percentages"),
    [
        (7, 10, [99.3, 93.4, 73.3, 42.5]),
        (10.1, 5.05, [96.2, 83.2, 59.1, 31.9]),
        (4, 14.6, [99.4, 94.9, 78.3, 48.1]),
        (2, 18, [99.4, 95.6, 80.5, 51.3]),
        (7, 3.5, [95.3, 81.2, 55.5, 28.5]),  # printed 93.2
    ],
)
def test_bodensteins_equilibria(so2, o2, percentages):
    gas = feed_gas(so2=so2 / 100, o2=o2 / 100, pressure=1)
    assert [100 * equilibrium_conversion(t, gas) for t in (673, 773, 873, 973)] == pytest.approx(
        percentages, abs=0.7
    )


def test_the_first_beds_profile():
    found = [run_beds([replace(BEDS[0], volume=v)])[0] for v in (1, 2, 11, 12, 75)]
    assert [p.outlet.temperature for p in found[:4]] == pytest.approx(
        [684.112, 685.254, 697.167, 698.718], abs=0.002
    )
    assert found[4].conversion == pytest.approx(0.85, abs=0.005)


def after_absorption(absorbed, temperature):
    beds = [replace(BEDS[2], absorbed=absorbed, inlet_temperature=temperature), BEDS[3]]
    return [1 - p.outlet.so2 / FEED.so2 for p in run_beds(beds, converted(FEED, 0.96))]


@pytest.mark.parametrize(
    ("absorbed", "bed", "conversions", "tolerance"),
    [
        (0.8, 3, [0.992, 0.996, 0.997, 0.995, 0.993], 0.002),
        (0.9, 3, [0.998, 0.998, 0.998, 0.996, 0.995], 0.001),
        (0.95, 3, [0.999, 0.999, 0.999, 0.997, 0.996], 0.002),
        (0.8, 4, [0.997, 0.997, 0.998, 0.997, 0.996], 0.002),
    ],
)
def test_appendix_t(absorbed, bed, conversions, tolerance):
    found = [after_absorption(absorbed, t)[bed - 3] for t in (683, 693, 703, 723, 743)]
    assert found == pytest.approx(conversions, abs=tolerance)


def test_nearly_complete_absorption_and_the_gas_behind_an_absorber():
    assert after_absorption(0.99, 693) == pytest.approx([0.99952, 0.99960], abs=3e-5)
    gas = run_beds([replace(BEDS[2], absorbed=0.8)], converted(FEED, 0.96))[0].inlet
    assert np.array(gas[:4]) / total_flow(gas) == pytest.approx([0.003, 0.117, 0.015, 0.866], abs=0.001)


# His cold shots lose heat, so his own inlet temperatures stand in for the mixing.
HIS_SHOTS = changed(
    bed2={"cold_shot": 600, "inlet_temperature": 808.9}, bed3={"cold_shot": 300, "inlet_temperature": 801.2}
)
ABSORBER = {"absorbed": 0.9}


@pytest.mark.parametrize(
    ("beds", "number", "row"),
    [
        (BEDS, 1, (8316, 89.7, 0.850, 0.850, 848)),
        (BEDS, 2, (8284, 25.0, 0.721, 0.958, 769)),
        (BEDS, 3, (8277, 12.7, 0.491, 0.979, 717)),
        (BEDS, 4, (8275, 9.92, 0.2201, 0.984, 693)),  # printed 10.3 and 0.182
        (HIS_SHOTS, 2, (8899, 56.1, 0.3741, 0.906, 819)),  # printed 0.368
        (HIS_SHOTS, 3, (9193, 44.18, 0.213, 0.926, 805)),  # printed 46.2
        (HIS_SHOTS, 4, (9183, 18.53, 0.581, 0.969, 701)),  # printed 17.5
        (changed(bed2=ABSORBER), 2, (7817, 8.7, 0.903, 0.985, 776)),
        (changed(bed2=ABSORBER), 3, (7813.1, 1.94, 0.7768, 0.996, 715.4)),  # printed 2.4, 0.722 and 714
        (changed(bed2=ABSORBER), 4, (7812.8, 1.32, 0.3186, 0.997, 693)),  # printed 1.6 and 0.303
        (changed(bed3=ABSORBER), 3, (7755, 1.3, 0.949, 0.998, 721)),
        (changed(bed3=ABSORBER), 4, (7754, 0.734, 0.435, 0.999, 693)),
        (changed(bed4=ABSORBER), 4, (7741, 0.762, 0.9459, 0.999, 697)),  # printed 0.940
    ],
)
def test_appendix_r(beds, number, row):
    _, gas, bed_conversion, conversion = run_beds(beds)[number - 1]
    found = (total_flow(gas), gas.so2, bed_conversion, conversion, gas.temperature)
    assert (np.abs(np.subtract(found, row)) <= (3, 0.1, 0.002, 0.001, 1)).all(), found


def test_cold_shots_that_keep_their_heat():
    passages = run_beds(COLD_SHOTS)[1:]
    assert [p.inlet.temperature for p in passages] == pytest.approx([815.11, 809.0, 693], abs=0.01)
    assert [p.conversion for p in passages] == pytest.approx([0.8992, 0.9171, 0.9683], abs=1e-4)


@pytest.mark.parametrize(("so2_flow", "so2", "inlet"), [(1, 0.07, 750), (30, 0.07, 900), (0.5, 1e-4, 800)])
def test_stiff_beds_agree_with_an_implicit_solver(so2_flow, so2, inlet):
    def slope(volume, x):
        pressures = 1.5 * np.array([so2 * (1 - x[0]), 0.14 - so2 * x[0] / 2, so2 * x[0]])
        return [0.33 * rate(inlet + so2 * x[0] * 21900 / 7.9, *pressures) / so2_flow]

    expected = solve_ivp(slope, (0, 70), [0], "Radau", rtol=1e-9, atol=1e-12).y[0, -1]
    found = run_beds([Bed(70, 0.33, inlet)], feed_gas(so2_flow, so2))[0].conversion
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("beds", [BEDS, COLD_SHOTS])
def test_a_joint_search_finds_no_better_inlet_temperatures(beds):
    best = best_inlet_temperatures(beds)
    cooled = [index for index, bed in enumerate(beds) if bed.inlet_temperature]

    def emission(temperatures):
        trial = {
            index: replace(beds[index], inlet_temperature=t)
            for index, t in zip(cooled, temperatures, strict=True)
        }
        return run_beds([trial.get(index, bed) for index, bed in enumerate(beds)])[-1].outlet.so2

    his = [beds[index].inlet_temperature for index in cooled]
    joint = minimize(emission, his, method="Nelder-Mead", bounds=[(650, 850)], options={"maxfev": 100})
    assert run_beds(best)[-1].outlet.so2 <= 1.0001 * joint.fun < emission(his)
    assert [bed.inlet_temperature is None for bed in best] == [bed.inlet_temperature is None for bed in beds]


def test_the_diagram_keeps_the_path_under_equilibrium():
    feeds, absorbeds, path = diagram(changed(bed3=ABSORBER)).axes[0].lines
    temperatures, conversions = path.get_data()
    assert conversions[1] == pytest.approx(85.05, abs=0.01)
    assert np.interp(temperatures[1], *feeds.get_data()) > conversions[1]
    assert (
        np.interp(temperatures[5], *feeds.get_data())
        < conversions[5]
        < np.interp(temperatures[5], *absorbeds.get_data())
    )


def test_impossible_designs_are_refused():
    with pytest.raises(InputError, match="absorbed must be from 0 to 1, not 90"):
        Bed(70, 0.33, absorbed=90)
    with pytest.raises(InputError, match="so2 must be"):
        feed_gas(so2=7)


def plant(interpret=False, **settings):
    station = {"name": "t", "scan": 10, "plant": {"c": {"type": "so2_converter", **settings}}}
    return loopwright.load(station, interpret=interpret)


@pytest.mark.parametrize("interpret", [False, True])
@pytest.mark.parametrize(
    ("settings", "conversion", "so2"),
    [
        ({}, 0.9835, 9.92),
        ({"bed3": {"absorbed": 90}}, 0.9988, 0.716),
        (
            {"bed2": {"cold_shot": 600, "initial": "off"}, "bed3": {"cold_shot": 300, "initial": "off"}},
            0.9683,
            19.0,
        ),
    ],
)
def test_the_block_rests_at_his_examples(settings, conversion, so2, interpret):
    recording = plant(interpret, **settings).run(50)
    assert recording["c.conversion"] == pytest.approx(conversion, abs=1e-4)
    assert recording["c.emission"] == pytest.approx(64.06 * so2, rel=0.003)


def test_a_cooler_is_a_lag_down_to_its_coldest():
    station = plant()
    station["c.cooler1"] = 100
    recording = station.run(600)
    assert recording["c.bed1.inlet_temperature"] == pytest.approx(
        300 + 109.85 * np.exp(-recording.time / 120)
    )


@pytest.mark.parametrize(
    "feed", [{"c.so2": 0}, {"c.o2": 0}, {"c.flow": 1}, {"c.so2": 30, "c.feed_temperature": 800}]
)
def test_extreme_feeds_give_a_possible_conversion(feed):
    station = plant()
    station.write(feed)
    conversions = station.run(600)["c.conversion"]
    assert ((conversions >= 0) & (conversions <= 1)).all() and station["station.faults"] == 0


def test_a_start_that_no_cooler_can_reach_is_refused():
    with pytest.raises(InputError, match=r"bed2\.initial: 600 degC is out of reach"):
        plant(bed2={"initial": 600})
