import pytest

from loopwright.commissioning.tuning.bump import bump_test, tune_loop
from loopwright.config.description import describe
from loopwright.errors import InputError

LAG = {"type": "fopdt", "gain": 2, "tau": 30, "delay": 5, "initial": 20, "initial_u": 40}


def station(plant=LAG, point=(), valve=(), **pid):
    return {
        "name": "rig",
        "scan": 0.1,
        "plant": {"process": plant},
        "inputs": {"TT": {"sim": "process.y", "range": [0, 400], **dict(point)}},
        "blocks": {"TIC": {"type": "pid", "pv": "TT", "kp": 1, "ti": 30} | pid},
        "outputs": {"TV": {"from": "TIC.out", "range": [0, 100], "sim": "process.u", **dict(valve)}},
    }


@pytest.mark.parametrize(
    ("plant", "expected"),
    [
        (LAG, {"gain": 2, "tau": 30, "delay": 5}),
        (LAG | {"gain": -1, "initial": 200, "initial_u": 100}, {"gain": -1, "tau": 30, "delay": 5}),
        (LAG | {"tau": 3000, "delay": 400}, {"gain": 2, "tau": 3000, "delay": 400}),
        (LAG | {"tau": 0.5, "delay": 0.2}, {"gain": 2, "tau": 0.5, "delay": 0.2}),
        (
            {"type": "integrator", "gain": 0.01, "delay": 8, "load": 40, "y_max": 100},
            {"gain": 0.01, "delay": 8},
        ),
    ],
)
def test_the_bump_finds_the_plant_through_noise(plant, expected):
    found = bump_test(describe(station(plant, point={"noise": 2})), "TIC")
    assert found.model.parameters == pytest.approx(expected, rel=0.002)


def test_the_loop_is_tuned_for_its_own_period_and_spans():
    tuning = tune_loop(station(every=2))
    assert (tuning.scan, tuning.pv_span, tuning.out_span) == (2, 400, 100)
    assert (tuning.settings.kp, tuning.settings.ti) == pytest.approx((30 / (2 * 2 * 6), 30), rel=1e-3)
    assert tuning.proposals["present"].settings.kp == 1


def test_a_primary_is_bumped_with_its_secondary_closed():
    cascade = station(
        LAG | {"gain": 1, "tau": 10, "delay": 0, "initial": 0}, remote_sp="LIC.out", kp=2, ti=10
    )
    cascade["plant"]["slow"] = {
        "type": "fopdt",
        "gain": 3,
        "tau": 200,
        "delay": 20,
        "u": "process.y",
        "initial_u": 40,
    }
    cascade["blocks"]["LIC"] = {"type": "pid", "pv": "slow.y"}
    model = bump_test(describe(cascade), "LIC").model
    # The closed secondary is a lag of 5 s.
    assert (model.gain, model.tau + model.tau2 + model.delay) == pytest.approx((3, 225), rel=0.01)
    with pytest.raises(InputError, match="--loop; choose from TIC, LIC"):
        tune_loop(cascade)


def test_the_wrong_action_is_pointed_out():
    assert "wrong action for this plant; it needs reverse" in tune_loop(station(action="direct")).warnings[0]


@pytest.mark.parametrize(
    ("rig", "message"),
    [
        (station(LAG | {"gain": 0}), "'TT' did not answer a bump of 5"),
        (station(valve={"interlock": True}), "its status is ignored"),
    ],
)
def test_a_loop_that_cannot_be_bumped_says_why(rig, message):
    with pytest.raises(InputError, match=message):
        tune_loop(rig)
