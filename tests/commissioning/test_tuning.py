import csv
import math
from dataclasses import replace

import control
import numpy as np
import pytest

from loopwright.commissioning.identification import Model
from loopwright.commissioning.tuning import Process, Settings, analyse, rules, tune
from loopwright.commissioning.tuning.reduction import Reduced, reduce
from loopwright.errors import InputError

UNFILTERED = 1e6


@pytest.mark.parametrize("row", range(10))
def test_simc_reproduces_the_table_and_the_optimised_tuning_beats_it(shared_data, row):
    with (shared_data / "simc.csv").open() as file:
        plant, _, *figures = list(csv.reader(file))[1 + row]
    kc, ti, td, ms, mt, gain_margin, phase_margin, iae_setpoint, iae_load = map(float, figures)
    process = Process.parse(plant)
    tuning = tune(process, controller="pid" if td else "pi", ms=ms, n=UNFILTERED)
    assert tuning.settings.series() == pytest.approx({"kc": kc, "ti": ti, "td": td}, rel=1e-3)
    # The table's series controller keeps its derivative off the setpoint, which is this weight in our form.
    loop = analyse(process, replace(tuning.settings, beta=ti / (ti + td))) if td else tuning.analysis
    assert (loop.ms, loop.mt, loop.gain_margin, loop.phase_margin) == pytest.approx(
        (ms, mt, gain_margin, phase_margin), rel=2e-3
    )
    assert (loop.iae_setpoint, loop.iae_load) == pytest.approx((iae_setpoint, iae_load), rel=0.015)
    optimised = tuning.proposals["optimised"].analysis
    assert optimised.ms <= ms + 1e-3
    assert optimised.iae_load <= iae_load


def test_no_nearby_settings_beat_the_optimised_ones():
    process = Process.parse("exp(-s)/s")
    best = tune(process, rule="optimised", scan=0.2)
    for kp, ti in [(0.97, 1), (1.03, 1), (1, 0.95), (1, 1.05), (1.03, 1.15), (0.95, 0.95)]:
        other = analyse(process, Settings(best.settings.kp * kp, best.settings.ti * ti), scan=0.2)
        assert other.ms > 1.6 or other.iae_load > best.analysis.iae_load


def test_rules_against_hand_arithmetic():
    lag, level = Reduced(2, 5, (30,)), Reduced(0.01, 5, (), integrators=1)
    assert rules.simc(lag, 5, False) == Settings(30 / (2 * 10), 30)
    assert rules.lambda_rule(lag, 45, False) == Settings(30 / (2 * 50), 30)
    assert vars(rules.lambda_rule(level, 15, False)) == pytest.approx(vars(Settings(35 / (0.01 * 400), 35)))
    assert vars(rules.amigo(lag, True)) == pytest.approx(vars(Settings(2.9 / 2, 5 * 26 / 8, 75 / 31.5)))
    kp, ti = (0.15 + (0.35 - 150 / 1225) * 6) / 2, 1.75 + 58500 / 2875
    assert vars(rules.amigo(lag, False)) == pytest.approx(vars(Settings(kp, ti)))
    assert vars(rules.amigo(level, False)) == pytest.approx(vars(Settings(7, 67)))


def test_the_half_rule_counts_half_a_scan():
    model = reduce(Process.parse("3 exp(-2s) / ((10s+1)(4s+1)(s+1))"), 1, scan=1.0)
    assert (model.gain, model.delay, *model.lags) == pytest.approx((3, 2 + 2 + 1 + 0.5, 12))


def test_every_form_is_the_same_controller():
    settings, s = Settings(2.0, 50.0, 8.0), 0.3j
    standard = 2 * (1 + 1 / (50 * s) + 8 * s)
    series, parallel = settings.series(), settings.parallel()
    assert series["kc"] * (1 + 1 / (series["ti"] * s)) * (1 + series["td"] * s) == pytest.approx(standard)
    assert parallel["kp"] + parallel["ki"] / s + parallel["kd"] * s == pytest.approx(standard)
    # 2 % a degree over a span of 200 degrees strokes the valve in a quarter of the span.
    assert settings.proportional_band(200, 100) == {
        "band": 25,
        "repeats_per_minute": 1.2,
        "rate_minutes": 8 / 60,
    }
    assert Settings(1.0, 10.0, 3.0).series() is None


def test_margins_and_responses_with_a_scan_match_a_loop_built_by_hand():
    z, (kp, ti, td) = control.tf([1, 0], [1], 2.0), (1.2, 25.0, 3.0)
    difference = (z - 1) / (2 * z)
    integral = kp * 2 / (ti * (z - 1))
    pid = kp + integral + kp * td * difference / (1 + td / 10 * difference)
    plant = control.c2d(control.tf([2], [30, 1]), 2.0) / z**3
    gain_margin, phase_margin, distance, *_ = control.stability_margins(
        control.minreal(pid * plant, verbose=False), method="frd"
    )
    loop = analyse(Process((2,), (30, 1), 6), Settings(kp, ti, td), scan=2.0)
    assert (loop.gain_margin, loop.phase_margin, loop.ms) == pytest.approx(
        (gain_margin, phase_margin, 1 / distance), rel=2e-3
    )
    load = control.feedback(plant, pid)
    assert loop.load.pv[:80] == pytest.approx(
        control.step_response(load, 2.0 * np.arange(80)).outputs, abs=1e-6
    )
    assert loop.setpoint.pv[:80] == pytest.approx(
        control.step_response(load * (kp + integral), 2.0 * np.arange(80)).outputs, abs=1e-6
    )


def test_a_dead_time_between_scans_is_exact():
    load = analyse(Process((2,), (30, 1), 5), Settings(1.0, 30.0), scan=2.0).load
    # Until the controller's first move arrives, the load acts alone.
    assert load.pv[:6] == pytest.approx(-2 * np.expm1(-np.maximum(load.time[:6] - 5, 0) / 30))


@pytest.mark.parametrize("scan", [0.0, 0.01])
def test_stability_ends_at_the_known_gain(scan):
    # With ti = tau the loop is kp exp(-s) / (4 s), which is unstable from kp = 2 pi.
    process = Process.parse("exp(-s)/(4s+1)")
    assert analyse(process, Settings(0.98 * 2 * math.pi, 4), scan).stable
    assert not analyse(process, Settings(1.02 * 2 * math.pi, 4), scan).stable


def test_a_falling_process_gets_direct_action_and_a_positive_gain():
    tuning = tune(Model(-2.0, 30.0, 4.5), scan=1.0)
    assert tuning.settings.as_keys(tuning.process.action) == "kp: 1.5, ti: 30 s, action: direct"


@pytest.mark.parametrize(
    "formula", ["exp(-5s)", "exp(-s)/(25s^2+2s+1)", "(1-5s)/(s(3s+1))", "1e-5/(3000s+1)"]
)
def test_awkward_processes_get_stable_settings_by_every_rule(formula):
    tuning = tune(Process.parse(formula), scan=0.1, controller="pi")
    assert [proposal.analysis.ms < 2.1 for proposal in tuning.proposals.values()] == [True] * 4
    assert tuning.proposals["optimised"].analysis.ms <= 1.601


def test_a_formula_as_a_textbook_writes_it():
    assert Process.parse("2 e^(-5s) (1-s) / (s (3s+1)^2)") == Process((-2, 2), (9, 6, 1, 0), 5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("1/(s+1)(2s+1)", "whole denominator in one pair of brackets"),
        ("1/(s-1)", "unstable"),
        ("exp(s)/(s+1)", "must not be negative"),
        ("s/(s+1)", "steady gain is zero"),
        ("s+1", "more zeros than poles"),
        ("1/0", "denominator not zero"),
        ("1/(s+1", "write it like"),
        ("1/(x+1)", "may hold numbers, s"),
        ("1/((s+1)^20)^20", "order is above 20"),
        ("exp(-s)(s^2+s+1)/(s(s+1))", "more zeros than lags"),
        ("exp(-s)/(1e300s+1)", "times must be from"),
        ("exp(-1e-300s)/(s+1)", "times must be from"),
        ("1e300 exp(-s)/s", "gain must be from"),
        ("1/(30s+1)", "no dead time.*--scan"),
    ],
)
def test_a_model_that_cannot_be_tuned_says_why(formula, message):
    with pytest.raises(InputError, match=message):
        tune(Process.parse(formula))
