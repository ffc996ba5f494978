"""python-control systems as plants."""

import control
import numpy as np
import pytest

import loopwright
from loopwright.errors import InputError

LEAD = control.tf([3, 1], [2, 3, 1])


@pytest.mark.parametrize(
    "system",
    [
        LEAD,
        control.ss(LEAD),
        control.c2d(LEAD, 1.0),
        control.c2d(control.ss(LEAD), 1.0),
        control.ss([], [], [], 2),
    ],
)
def test_a_system_in_a_mapping_gives_its_own_step_response(system):
    station = loopwright.load({"name": "t", "scan": 0.5, "plant": {"p": system}}, set={"p.u": 1})
    expected = control.step_response(system, np.arange(20.0)).outputs
    assert station.run(20, every=1)["p.y"] == pytest.approx(expected, abs=1e-12)


def test_a_system_as_the_type_takes_further_keys():
    block = {"type": control.tf(1, [1, 0]), "u": 2, "delay": 1.5}
    station = loopwright.load({"name": "t", "scan": 1, "plant": {"p": block}})
    assert station.run(4)["p.y"] == pytest.approx([0, 0, 1, 3])


def test_a_system_replaces_a_files_plant_at_the_same_operating_point():
    replaced = loopwright.load("tank", plant={"tank": control.tf(2, [30, 1])}).run("2 min")
    undelayed = loopwright.load("tank", set={"tank.delay": 0}).run("2 min")
    assert np.ptp(undelayed["TT-101"]) > 20
    assert replaced["TT-101"] == pytest.approx(undelayed["TT-101"], abs=1e-9)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"tnak": LEAD}, "did you mean 'tank'"),
        ({"tank": control.rss(2, 2, 2)}, "has 2 inputs and 2 outputs"),
        ({"tank": control.frd([1, 2], [1, 2])}, "needs a python-control TransferFunction or StateSpace"),
        ({"tank": control.c2d(LEAD, 0.25)}, "no multiple of the 100 ms scan"),
    ],
)
def test_what_cannot_be_a_plant_is_refused(plant, message):
    with pytest.raises(InputError, match=message):
        loopwright.load("tank", plant=plant)
