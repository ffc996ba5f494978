"""The linear plants, sample by sample against python-control."""

import control
import numpy as np
import pytest

import loopwright
from loopwright.errors import InputError

DT = 0.5
FINE = 5  # the reference runs this much faster, so that its dead time is a whole number of samples
INPUT = np.random.default_rng(1).normal(size=60)


def station(plant, blocks=None, **options):
    return loopwright.load({"name": "t", "scan": DT, "plant": plant, "blocks": blocks or {}}, **options)


def respond(block, inputs=INPUT, **options):
    """Through a wire, which is what decides whether the input comes in time."""
    source = {"type": "pid", "pv": 0, "mode": "manual", "out_min": -100}
    running = station({"p": block | {"u": "source.out"}}, {"source": source}, **options)
    outputs = []
    for value in inputs:
        running["source.manual_out"] = value
        running.step()
        outputs.append(running["p.y"])
    return np.array(outputs)


def reference(system, delay):
    held = np.concatenate([np.zeros(round(delay / DT * FINE)), np.repeat(INPUT, FINE)])
    outputs = control.forced_response(control.c2d(control.ss(system), DT / FINE), U=held).outputs
    return outputs[::FINE][: len(INPUT)]


@pytest.mark.parametrize("delay", [0, 0.2, 0.5, 1.5, 1.8])
@pytest.mark.parametrize(
    ("block", "num", "den"),
    [
        ({"type": "fopdt", "gain": -2, "tau": 3}, [-2], [3, 1]),
        ({"type": "integrator", "gain": 0.3}, [0.3], [1, 0]),
        ({"type": "transfer_function"}, [-2, 1], [4, 1, 1]),
        ({"type": "transfer_function"}, [0, 5, 1], [0, 2, 1]),
        ({"type": "transfer_function"}, [1], [2, 1, 0]),
        ({"type": "state_space", "a": [[0, 1], [-2, -3]], "b": [0, 1], "c": [[1, 0]]}, [1], [1, 3, 2]),
        ({"type": "state_space", "a": [[-1]], "b": [[1]], "c": [[1]], "d": 2}, [2, 3], [1, 1]),
    ],
)
def test_open_loop_samples(block, num, den, delay):
    if block["type"] == "transfer_function":
        block = block | {"num": num, "den": den}
    expected = reference(control.tf(num, den), delay)
    assert respond(block | {"delay": delay}) == pytest.approx(expected, abs=1e-11)


def test_a_bare_gain_with_dead_time():
    block = {"type": "transfer_function", "num": 3, "den": 2, "delay": 0.7}
    assert respond(block) == pytest.approx(1.5 * np.r_[0, 0, INPUT[:-2]])


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ([1, -0.988, 0.02], [0, 0.417, 0.34]),
        ([2, -1], [1, 0.5, 0, 2]),
        ([1], [0, 0, 0, 1, 0]),
        ([1, -1], [0]),
    ],
)
@pytest.mark.parametrize("interpret", [False, True])
def test_difference_equations(a, b, interpret):
    from scipy.signal import lfilter

    block = {"type": "discrete_transfer_function", "a": a, "b": b}
    assert respond(block, interpret=interpret) == pytest.approx(lfilter(b, a, INPUT), abs=1e-12)


def test_slow_lags_of_high_order_keep_their_zero_and_their_gain():
    den = np.poly([-1e-3] * 6) * 1e18
    block = {"type": "transfer_function", "num": [1000, 1], "den": den, "u": 1, "every": 100}
    recording = station({"p": block}).run(20_000, ["p.y"], every=100)
    t = recording.time / 1000
    five_lags = 1 - np.exp(-t) * (1 + t + t**2 / 2 + t**3 / 6 + t**4 / 24)
    assert recording["p.y"] == pytest.approx(five_lags, abs=1e-10)


@pytest.mark.parametrize(
    ("block", "process", "periods"),
    [
        ({"type": "fopdt", "gain": 2, "tau": 8, "delay": 1.5}, control.tf(2, [8, 1]), 3),
        ({"type": "integrator", "gain": 0.1}, control.tf(0.1, [1, 0]), 0),
        (
            {"type": "transfer_function", "num": [-1, 1], "den": [12, 7, 1]},
            control.tf([-1, 1], [12, 7, 1]),
            0,
        ),
    ],
)
def test_closed_pid_loops(block, process, periods):
    kp, ti, td, n = 0.8, 9.0, 1.0, 10.0
    pid = {"type": "pid", "pv": "p.y", "sp": 0, "kp": kp, "ti": ti, "td": td, "out_min": -100}
    running = station({"p": block | {"u": "c.out"}}, {"c": pid})
    running.step()
    running["c.sp"] = 1
    recording = running.run(100)
    z = control.tf([1, 0], [1], DT)
    on_error = control.ss(kp + kp * DT / ti / (z - 1))
    derivative = control.ss(kp * td * n * (z - 1) / ((td + n * DT) * z - td))
    sampled = control.ss(control.c2d(process, DT) / z**periods)
    loop = control.feedback(control.feedback(sampled, derivative) * on_error)
    assert recording["p.y"] == pytest.approx(control.forced_response(loop, U=np.ones(200)).outputs, abs=1e-9)


def test_a_recycle_within_the_plant_is_no_algebraic_loop():
    lag = {"type": "state_space", "a": -1, "b": 1, "c": 1, "initial_state": [1], "u": "gain.y"}
    gain = {"type": "transfer_function", "num": 0.5, "den": 1, "u": "lag.y"}
    pole = np.exp(-DT) + 0.5 * (1 - np.exp(-DT))
    assert station({"lag": lag, "gain": gain}).run(5)["lag.y"] == pytest.approx(pole ** np.arange(10))
    with pytest.raises(InputError, match="algebraic loop"):
        station({"lag": lag | {"d": 1}, "gain": gain})


def test_feedthrough_in_a_control_loop_is_measured_before_the_output_moves():
    gain = {"type": "transfer_function", "num": 0.5, "den": 1, "u": "c.out"}
    recording = station({"p": gain}, {"c": {"type": "pid", "pv": "p.y", "sp": 10, "ti": 2}}).run(100)
    assert recording["p.y"][1:] == pytest.approx(0.5 * recording["c.out"][:-1])
    assert recording["p.y"][-1] == pytest.approx(10)


@pytest.mark.parametrize(
    ("block", "y"),
    [
        ({"type": "transfer_function", "num": [1, 2], "den": [5, 1], "initial_u": 40, "delay": 0.7}, 90),
        ({"type": "discrete_transfer_function", "a": [1, -0.5], "b": [0, 0, 1], "initial_u": 40}, 90),
        ({"type": "integrator", "load": 40, "delay": 2}, 10),
        ({"type": "integrator", "load": "outflow.y", "delay": 2}, 10),
    ],
)
def test_a_loop_starts_at_rest_at_the_operating_point(block, y):
    plant = {
        "p": block | {"u": "c.out", "initial": 10},
        "outflow": {"type": "fopdt", "tau": 1, "initial": 40},
    }
    recording = station(plant, {"c": {"type": "pid", "pv": "p.y", "kp": 0.1, "ti": 20}}).run(20)
    assert recording["c.out"] == pytest.approx(40)
    assert recording["p.y"] == pytest.approx(y)


def test_a_full_tank_stores_no_more():
    assert respond({"type": "integrator", "y_max": 1}, [1, 1, 1, 1, -1, 0]).tolist() == [0, 0.5, 1, 1, 1, 0.5]


def test_an_unstable_plant_that_overflows_turns_bad():
    running = station({"p": {"type": "transfer_function", "num": 1, "den": [1, -50], "u": 1}})
    running.step(40)
    assert running.quality("p.y").name == "BAD"
    assert np.isfinite(running.catalog.nodes["p"].view(running.image).state).all()


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ({"type": "transfer_function", "num": [1, 0], "den": [1]}, "num: is of higher order"),
        ({"type": "transfer_function", "num": [1], "den": [0]}, "den: needs a coefficient"),
        ({"type": "transfer_function", "num": [1], "den": [1] * 300}, "den: .* limit"),
        ({"type": "transfer_function", "num": [1], "den": [1, 0], "initial_u": 1}, "initial_u: must be 0"),
        ({"type": "transfer_function", "num": [1], "u": "p.y"}, "'den' is missing"),
        ({"type": "discrete_transfer_function", "a": [0, 1], "b": [1]}, "a: the first"),
        ({"type": "discrete_transfer_function", "a": [1], "b": []}, "b: needs at least"),
        (
            {"type": "discrete_transfer_function", "a": [1], "b": [1], "delay": 0.2},
            "delay: must be a multiple",
        ),
        ({"type": "state_space", "a": [[1, 2]], "b": 1, "c": 1}, "a: must be square"),
        ({"type": "state_space", "a": 1, "b": [1, 2], "c": 1}, "b: needs 1 numbers"),
    ],
)
def test_models_that_make_no_sense_are_refused(block, message):
    with pytest.raises(InputError, match=message):
        station({"p": block})
