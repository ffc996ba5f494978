"""The first bed, against values from an independent implementation of the same scheme."""

import numpy as np
import pytest

import loopwright


def bed(interpret=False, scan=30, **settings):
    station = {"name": "t", "scan": scan, "plant": {"bed": {"type": "so2_bed", **settings}}}
    return loopwright.load(station, interpret=interpret)


@pytest.mark.parametrize(
    ("flow", "hot_spot", "conversion"),
    [
        (5, 584.05, 0.7831),
        (7.5, 601.51, 0.7380),
        (10, 612.11, 0.7091),
        (15, 621.34, 0.6830),
        (20, 622.28, 0.6803),
        (37.45, 622.66, 0.6792),
    ],
)
def test_it_starts_and_stays_in_its_steady_state(flow, hot_spot, conversion):
    recording = bed(flow=flow).run("1 h")
    assert recording["bed.hot_spot"] == pytest.approx(hot_spot, abs=0.3)
    assert recording["bed.conversion"] == pytest.approx(conversion, abs=0.002)
    assert np.ptp(recording["bed.hot_spot"]) < 1e-5


def test_the_reactions_heat_leaves_with_the_gas_and_through_the_inlet_face():
    station = bed()
    profile, flux = station["bed.profile"], 0.35304 * 9.39
    released = flux * 0.1 * station["bed.conversion"] * 88_900
    lost = (profile[0] - 440) / (1 / 75.5 + 0.0024 / 0.46)
    assert flux * 33 * (profile[-1] - 440) + lost == pytest.approx(released, rel=1e-6)
    assert lost * np.pi * 4.3**2 == pytest.approx(144e3, rel=0.01)


@pytest.mark.parametrize(("feed", "flow", "hot_spot"), [(550, 5, 640.3), (330, 5, 368), (330, 37.45, 333)])
def test_a_lasting_change_of_feed_temperature_puts_610_out_of_reach(feed, flow, hot_spot):
    assert bed(flow=flow, inlet_temperature=feed)["bed.hot_spot"] == pytest.approx(hot_spot, abs=1)


def test_thermocouples_interpolate_the_profile():
    depths = [0, 0.015, 0.1, 0.48]
    station = bed(thermocouples=depths)
    expected = np.interp(depths, (np.arange(100) + 0.5) * 0.0048, station["bed.profile"])
    assert [station[f"bed.tc{n}.temperature"] for n in (1, 2, 3, 4)] == pytest.approx(expected)


def test_neither_the_scan_nor_the_interpreter_changes_the_result():
    profiles = []
    for scan, interpret in ((10, False), (1, False), (10, True)):
        station = bed(interpret, scan, initial_temperature=460, flow=30)
        station.run(20 + scan)
        profiles.append(station["bed.profile"])
    assert profiles[0].max() > 462
    assert profiles[1] == pytest.approx(profiles[0], abs=1e-9)
    assert profiles[2] == pytest.approx(profiles[0], abs=1e-9)


@pytest.mark.parametrize("pin", ["flow", "so2", "o2"])
def test_without_a_reaction_it_cools(pin):
    station = bed(initial_temperature=600)
    station[f"bed.{pin}"] = 0
    station.step(100)
    assert station["bed.profile"][0] < 520 and station["bed.hot_spot"] <= 600 + 1e-6
    assert station["station.faults"] == 0


def test_a_feed_beyond_the_models_range_is_reported():
    station = loopwright.load("converter")
    station.force("bed.flow", -5)
    station.step(3)
    assert "beyond the range of its model" in station.notices[0]


def test_a_test_signal_gives_the_reference_fit():
    station = loopwright.load(
        "converter-adaptive", set={"RLS-310.baseline": "first_sample", "PRBS-310.amplitude": 2}
    )
    station.step(508 * 30)
    assert station["RLS-310.a"] == pytest.approx([1, -1.284, 0.319], abs=0.002)
    assert station["RLS-310.b"] == pytest.approx([0, 0.115, 0.034], abs=0.002)
