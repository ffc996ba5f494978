import numpy as np
import pytest
from scipy.signal import lfilter

import loopwright
from loopwright.controllers.predictive.sequences import is_stable
from loopwright.errors import InputError

A, B = [1, -1.5, 0.7], [0, 0, 0, 1.0, 0.5]


def record(count=300, noise=0.1):
    random = np.random.default_rng(3)
    u = random.normal(size=count)
    return 40 + u, 600 + lfilter(B, A, u) + lfilter([1], A, noise * random.normal(size=count))


def fit(u, y, interpret=False, **settings):
    block = {"type": "rls", "u": u[0], "y": y[0], "delay": 2} | settings
    station = loopwright.load({"name": "t", "scan": 1, "blocks": {"r": block}}, interpret=interpret)
    for sample in zip(u, y, strict=True):
        station.write({"r.u": sample[0], "r.y": sample[1]})
        station.step()
    return station


def batch(u, y, constant=True, forgetting=1.0):
    k = np.arange(4, len(u))
    columns = np.column_stack([-y[k - 1], -y[k - 2], u[k - 3], u[k - 4]] + [np.ones(len(k))] * constant)
    weights = np.sqrt(forgetting) ** (k[-1] - k)
    return np.linalg.lstsq(columns * weights[:, None], y[k] * weights)[0][:4]


def coefficients(station):
    return np.r_[station["r.a"][1:], station["r.b"][-2:]]


@pytest.mark.parametrize(("forgetting", "interpret"), [(1, False), (0.97, False), (0.97, True)])
def test_it_equals_batch_least_squares_on_raw_signals(forgetting, interpret):
    u, y = record()
    station = fit(u, y, interpret, forgetting=forgetting)
    assert coefficients(station) == pytest.approx(batch(u, y, forgetting=forgetting), abs=1e-7)
    assert station["r.b"][:3].tolist() == [0, 0, 0]
    assert station["r.trusted"] and station["r.gain"] == pytest.approx(7.5, rel=0.05)


def test_the_other_baselines_equal_their_batch_fits():
    u, y = record()
    expected = batch(u - u[0], y - y[0], constant=False)
    assert coefficients(fit(u, y, baseline="first_sample")) == pytest.approx(expected, abs=1e-7)
    expected = batch(np.diff(u), np.diff(y), constant=False)
    assert coefficients(fit(u, y, baseline="drifting")) == pytest.approx(expected, abs=1e-7)


def test_the_gain_error_is_the_scatter_of_the_gain():
    random, gains, errors = np.random.default_rng(5), [], []
    for _ in range(30):
        u = random.normal(size=100)
        station = fit(u, 2 * np.roll(u, 1) + random.normal(size=100), na=0, nb=1, delay=0)
        gains.append(station["r.gain"])
        errors.append(station["r.gain_error"])
    assert np.mean(errors) == pytest.approx(100 / (2 * np.sqrt(99)), rel=0.1)
    assert np.mean(errors) == pytest.approx(100 * np.std(gains) / 2, rel=0.3)


def rig(noise=0.0, **settings):
    """A first-order process about an operating point, whose exact model has the pole exp(-1/5)."""
    station = {
        "name": "t",
        "scan": 1,
        "plant": {"p": {"type": "fopdt", "u": "s.out", "gain": 2, "tau": 5, "initial": 300, "initial_u": 40}},
        "inputs": {"Y": {"sim": "p.y", "noise": noise}},
        "blocks": {
            "s": {"type": "prbs", "u": 40, "bit_length": 3},
            "r": {"type": "rls", "u": "s.out", "y": "Y", "na": 1, "nb": 1} | settings,
        },
    }
    return loopwright.load(station)


@pytest.mark.parametrize("order", [1, 3])
def test_it_tracks_a_changing_gain_even_with_coefficients_to_spare(order):
    station = rig(forgetting=0.95, na=order, nb=order)
    for gain in (2, 5, -1):
        station["p.gain"] = gain
        station.step(1000)
        assert station["r.gain"] == pytest.approx(gain, rel=1e-4)
        assert station["r.trusted"] and abs(station["r.error"]) < 1e-4


@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize("excited_first", [False, True])
def test_a_million_unexcited_scans(noise, excited_first):
    station = rig(noise, forgetting=0.95)
    station.step(200 * excited_first)
    station.write({"s.enable": False, "s.u": 40.3 if excited_first else 40})
    covariance = station.run(1_000_000, ["r.covariance"], every=100)["r.covariance"]
    assert covariance.min() > 0 and covariance.max() <= 3e8
    assert not station["r.trusted"] and station.quality("r.b").name == "UNCERTAIN"
    station["s.enable"] = True
    station.step(200)
    assert station["r.trusted"] and station["r.gain"] == pytest.approx(2, rel=0.03)
    assert station["station.faults"] == 0


def test_freeze_keeps_the_model_and_still_shows_its_error():
    station = rig(forgetting=0.9)
    station.step(100)
    station.write({"r.freeze": True, "p.gain": 3})
    before = station["r.covariance"]
    assert np.abs(station.run(100)["r.error"]).max() > 1
    assert station["r.gain"] == pytest.approx(2) and station["r.covariance"] == before


@pytest.mark.parametrize("gap", ["bad", "missed"])
def test_no_equation_spans_a_gap(gap):
    station = rig()
    station.step(100)
    samples = station["r.samples"]
    if gap == "bad":
        station.fail("Y", duration=20)
        station.step(20)
        assert station.quality("r.error").name == "BAD" and station.quality("r.a").name == "GOOD"
    else:
        station.skip(20)
    station.step(50)
    assert station["r.samples"] == samples + 49
    assert station["r.a"] == pytest.approx([1, -np.exp(-0.2)], abs=1e-7)


def test_reset_begins_again():
    station = rig()
    station.step(100)
    station.write({"r.reset": True, "p.gain": 3})
    station.step()
    assert not station["r.trusted"] and station["r.samples"] == 0 and not station["r.reset"]
    station.step(100)
    assert station["r.gain"] == pytest.approx(3, rel=1e-4)


def test_neither_noise_nor_an_unstable_process_is_trusted():
    u, noise = np.random.default_rng(1).normal(size=(2, 200))
    assert not fit(u, noise)["r.trusted"]
    assert not fit(u, lfilter([0, 1], [1, -1.02], u), na=1, nb=1, delay=0)["r.trusted"]


def test_stability_agrees_with_the_roots():
    random = np.random.default_rng(2)
    polynomials = [np.r_[1, random.normal(0, 0.6, random.integers(1, 7))] for _ in range(300)]
    stable = [np.abs(np.roots(a)).max() < 1 for a in polynomials]
    assert [is_stable(a, np.zeros(7)) for a in polynomials] == stable and 50 < sum(stable) < 250


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"delay": 0.5}, "delay: 0.5 s is no multiple"), ({"max_covariance": 10}, "max_covariance: must be")],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        rig(**settings)
