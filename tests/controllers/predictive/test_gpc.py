"""The GPC in a station: modes, bad signals, what lies downstream, and models from outside."""

import numpy as np
import pytest

import loopwright
from loopwright.engine import Block, Output, Param, Vector
from loopwright.errors import InputError

POLE = float(np.exp(-0.1))
MODEL = {"a": [1, -POLE], "b": [0, 2 * (1 - POLE)]}
WIRED = {"a": "r.a", "b": "r.b"}
STAND_IN = {"initial_a": MODEL["a"], "initial_b": MODEL["b"]}


def rig(blocks=None, valve=None, process=None, scan=1, types=(), **settings):
    """At rest with the valve at 40 and the measurement at 100."""
    plant = {"type": "fopdt", "gain": 2, "tau": 10, "initial": 20, "initial_u": 40} | (process or {})
    gpc = {"type": "gpc", "pv": "Y", "every": 1, "n2": 15, "nu": 3, "move_weight": 5} | MODEL | settings
    station = {
        "name": "t",
        "scan": scan,
        "plant": {"p": plant},
        "inputs": {"Y": {"sim": "p.y"}},
        "blocks": {"c": gpc} | (blocks or {}),
        "outputs": {"V": {"from": "c.out", "range": [0, 100], "sim": "p.u"} | (valve or {})},
    }
    return loopwright.load(station, types=types)


def test_it_starts_at_the_operating_point():
    assert rig().run(30)["V"] == pytest.approx(40)


@pytest.mark.parametrize(
    ("away", "back"),
    [
        ({"c.mode": "manual", "c.manual_out": 55}, {"c.mode": "auto"}),
        ({"c.track": True, "c.track_value": 55}, {"c.track": False}),
        ({"V.interlock": True}, {"V.interlock": False}),
    ],
)
def test_it_takes_over_without_a_bump_and_knows_where_the_process_is_going(away, back):
    station = rig(valve={"safe": 55})
    station.write(away)
    station.step(5)
    station.write(back)
    station.step()
    assert station["V"] == 55
    coasting = 130 - 30 * POLE ** np.arange(6, 21)
    assert station["c.predicted_pv"] == pytest.approx(coasting)
    assert station.run(150)["Y"][-1] == pytest.approx(100, abs=1e-6)


def test_manual_acts_between_the_steps_of_a_slow_controller():
    station = rig(scan=0.1)
    station.step(3)
    station.write({"c.mode": "manual", "c.manual_out": 10})
    station.step()
    assert station["V"] == 10


@pytest.mark.parametrize(
    ("action", "out", "mode"), [("hold", 40, "AUTO"), ("manual", 40, "MANUAL"), ("safe", 5, "AUTO")]
)
def test_a_bad_measurement(action, out, mode):
    station = rig(on_bad_pv=action, safe_out=5)
    station.step(3)
    station.fail("Y", duration=50)
    station["p.initial"] = 30
    assert station.run(50)["V"] == pytest.approx(out)
    assert station.quality("c.predicted_pv").name == "BAD"
    station.step()
    assert station["V"] == pytest.approx(out) and station["c.mode"].name == mode
    # The jump in the measurement is not taken for a trend.
    assert np.ptp(station["c.predicted_pv"]) < 1e-9
    assert station.run(200)["Y"][-1] == pytest.approx(110 if action == "manual" else 100)


@pytest.mark.parametrize(("sp", "back"), [(500, 150), (-500, 50)])
def test_a_valve_with_a_smaller_range_winds_nothing_up(sp, back):
    def recovery(saturated_for):
        station = rig(out_min=-1000, out_max=1000, sp=sp)
        station.step(saturated_for)
        station["c.sp"] = back
        return station.run(30)["V"]

    assert 0 < recovery(300)[0] < 100
    assert recovery(300) == pytest.approx(recovery(30_000))


def test_it_predicts_from_what_a_slow_valve_achieved():
    station = rig(valve={"rate": 0.5}, sp=130)
    station.step(10)
    station["c.mode"] = "manual"
    station["c.manual_out"] = station["V"]
    station.step()
    assert station["c.predicted_pv"] == pytest.approx(station.run(15)["Y"])


def test_behind_a_selector_it_takes_over_at_its_limit():
    blocks = {"low": {"type": "low_select", "inputs": ["c.out", 40]}}
    station = rig(blocks, {"from": "low.out"}, sp=120)
    station.step(1000)
    assert station["V"] == 40 and 40 < station["c.out"] < 50
    station["low.in2"] = 90
    y = station.run(200)["Y"]
    assert y.max() < 123 and y[-1] == pytest.approx(120)


@pytest.mark.parametrize("sign", [1, -1])
def test_as_a_secondary_it_stops_its_primary_at_the_limit(sign):
    primary = {"type": "pid", "pv": 0, "sp": 1, "kp": 1, "ti": 2, "out_min": -1e4, "out_max": 1e4}
    model = {"b": [0, sign * MODEL["b"][1]]}
    station = rig(
        {"m": primary}, process={"gain": 2 * sign}, remote_sp="m.out", out_min=30, out_max=50, **model
    )
    start = station["Y"]
    station.step(500)
    stopped = station["m.out"]
    station.step(5000)
    assert station["V"] == 40 + 10 * sign and station["m.out"] == stopped < start + 30


def test_as_a_primary_it_waits_for_an_open_cascade():
    secondary = {
        "type": "pid",
        "pv": "p.u",
        "remote_sp": "c.out",
        "mode": "auto",
        "sp": 40,
        "kp": 0.3,
        "ti": 1,
    }
    station = rig({"s": secondary}, {"from": "s.out"}, sp=120)
    assert station.run(50)["c.out"][1:] == pytest.approx(40)
    station["s.mode"] = "cascade"
    assert station.run(600)["Y"][-1] == pytest.approx(120, abs=1e-3)


def test_feedforward_meets_a_disturbance_before_it_shows():
    def worst(**settings):
        load = {"type": "fopdt", "tau": 10, "delay": 3, "initial": 20}
        station = rig({"load": load}, process={"initial": "load.y"}, move_weight=0.1, **settings)
        station["load.u"] = 10
        return np.abs(station.run(60)["Y"] - 100).max()

    assert worst(disturbance="load.u", d=[0, 0, 0, 0, 1 - POLE]) < 0.4 * worst()


def test_a_bad_disturbance_counts_as_steady_and_returns_without_a_kick():
    station = rig({"s": {"type": "prbs", "amplitude": 0}}, disturbance="s.out", d=[0, 1])
    station.fail("s.out", duration=10)
    station["s.u"] = 50
    recording = station.run(20)
    assert recording["V"] == pytest.approx(40)
    assert recording.quality("c.out").tolist() == [1] * 10 + [0] * 10


def test_an_absurd_measurement_leaves_the_output_within_limits_and_passes():
    station = rig(t=[1, -0.5])
    station.step(2)
    for value in (8e307, -8e307):
        station.force("Y", value)
        assert 0 <= station.run(1)["V"][0] <= 100
    station.release("Y")
    assert station.run(2000)["Y"][-1] == pytest.approx(100)
    assert station["station.faults"] == 0


def learner(**settings):
    blocks = {
        "s": {"type": "prbs", "u": 40, "repeats": 1},
        "r": {"type": "rls", "u": "V", "y": "Y", "na": 1, "nb": 1, "forgetting": 0.95},
    }
    return rig(blocks, track="s.running", track_value="s.out", **WIRED, **settings)


def test_with_a_fitted_model_it_acts_as_with_the_true_one():
    fitted, fixed = learner(), rig()
    fitted.step(280)
    for station in (fitted, fixed):
        station["c.sp"] = 110
    assert fitted.run(40)["V"] == pytest.approx(fixed.run(40)["V"], abs=1e-4)


def test_on_command_it_holds_until_it_is_given_a_model():
    station = learner(adapt="on_command", sp=110)
    station.step(130)
    assert np.ptp(station.run(20)["V"]) == 0
    assert station["c.status"].name == "STARTING" and station.quality("c.out").name == "UNCERTAIN"
    station["c.take_model"] = True
    assert station.run(100)["Y"][-1] == pytest.approx(110, abs=1e-4)
    assert station["c.model_gain"] == pytest.approx(2) and not station["c.take_model"]


def test_a_million_quiet_scans_leave_it_with_a_sound_model():
    station = learner(gain_min=1, gain_max=4)
    station["Y.noise"] = 0.01
    gains = station.run(1_000_000, ["c.model_gain"], every=100)["c.model_gain"][2:]
    assert gains.min() >= 1 and gains.max() <= 4
    station["c.sp"] = 110
    assert station.run(200)["Y"][-1] == pytest.approx(110, abs=0.1)


class Offer(Block, name="offer", compiled=False):
    """A source of models that are wrong to order."""

    pole: float = Param("Pole", default=0.5)
    b0: float = Param("Coefficient", default=0.0)
    b1: float = Param("Coefficient", default=0.0)
    late: float = Param("The coefficient of z^-20", default=0.0)
    a: Vector = Output("Denominator", default=(1.0, 0.0))
    b: Vector = Output("Numerator", default=(0.0,) * 21)

    def step(self, dt):
        self.a[1], self.b[0], self.b[1], self.b[20] = -self.pole, self.b0, self.b1, self.late


@pytest.mark.parametrize(
    ("offer", "verdict"),
    [
        ({"b1": 1.5}, "ACCEPTED"),
        ({"b1": -1.5}, "WRONG_SIGN"),
        ({"b1": 0.1}, "GAIN_OUT_OF_BOUNDS"),
        ({"b1": 10}, "GAIN_OUT_OF_BOUNDS"),
        ({"b1": 1, "pole": 1}, "UNSTABLE"),
        ({"b1": 1, "pole": 1.5}, "UNSTABLE"),
        ({"b1": 1, "b0": 0.5}, "MALFORMED"),
        ({"b1": 1, "pole": 1e200}, "MALFORMED"),
        ({"late": 1.5}, "BEYOND_HORIZON"),
    ],
)
def test_an_implausible_model_is_refused_and_the_last_good_one_kept(offer, verdict):
    station = rig(
        {"r": {"type": "offer"} | offer}, types=[Offer], gain_min=1, gain_max=4, **WIRED, **STAND_IN
    )
    assert station.run(5)["V"] == pytest.approx(40)
    assert station["c.model_status"].name == verdict
    assert station["c.model_gain"] == pytest.approx(3 if verdict == "ACCEPTED" else 2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"b": [0.4, 0.3]}, "b: must begin with 0"),
        ({"b": [0, 0]}, "b: needs a coefficient"),
        ({"a": [0, 1]}, "a: needs a first"),
        ({"a": [1] * 2000}, "a: has more than the limit"),
        ({"b": [0] * 20 + [1]}, "raise `n2`"),
        ({"b": [0, -1, 1.01]}, "raise `n2`"),
        ({"action": "direct"}, "other sign"),
        ({"gain_max": 1}, "outside `gain_min`"),
        ({"nu": 20}, "nu: 20 must be at most n2"),
        ({"t": [1, -1]}, "t: must have all its roots"),
        ({"disturbance": "Y"}, "d: needs the coefficients"),
        ({"a": "r.a"}, "both be wired"),
        (STAND_IN, "initial_a: is only for"),
        (WIRED | {"every": 2}, "runs at another period"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        rig({"r": {"type": "rls", "u": "V", "y": "Y"}}, **settings)
