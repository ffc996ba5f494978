import numpy as np
import pytest
from scipy.integrate import solve_ivp

import loopwright


def stroke(commands, pin="position", **settings):
    station = loopwright.load({"name": "t", "scan": 1, "plant": {"v": {"type": "valve", **settings}}})
    seen = []
    for command in commands:
        station["v.u"] = command
        station.step()
        seen.append(station[f"v.{pin}"])
    return seen


@pytest.mark.parametrize(("start", "end"), [(10, 90), (90, 10)])
@pytest.mark.parametrize(("tau", "rate"), [(3, np.inf), (2.5, 7)])
def test_the_actuator_follows_its_differential_equation(start, end, tau, rate):
    exact = solve_ivp(
        lambda t, x: np.clip((end - x) / tau, -rate, rate), (0, 24), [start], t_eval=range(25), rtol=1e-11
    )
    assert stroke([end] * 25, u=start, tau=tau, rate=rate) == pytest.approx(exact.y[0], abs=1e-4)


def test_a_rate_limit_alone():
    assert stroke([25] * 5, rate=10) == pytest.approx([0, 10, 20, 25, 25])


@pytest.mark.parametrize(
    ("characteristic", "flows"),
    [
        ("linear", [0, 2, 4, 8]),
        ("quick_opening", [0, 4, 8 * 0.5**0.5, 8]),
        ("equal_percentage", [0, 8 * 16**-0.75, 2, 8]),
    ],
)
def test_characteristics(characteristic, flows):
    settings = {"capacity": 8, "rangeability": 16, "characteristic": characteristic}
    assert stroke([0, 25, 50, 100], "y", **settings) == pytest.approx(flows)


def test_deadband_is_lost_on_each_reversal_and_the_valve_still_shuts():
    assert stroke([51, 55, 52, 51, 50, 0], u=50, deadband=4) == [50, 53, 53, 53, 52, 0]


def test_stiction_turns_a_ramp_into_steps():
    assert stroke(range(50, 58), u=50, stiction=2.5) == [50, 50, 50, 53, 53, 53, 56, 56]


def loop(valve, process=None):
    plant = {"v": {"type": "valve", "u": "FV", "tau": 2, **valve}} | ({"p": process} if process else {})
    pid = {"type": "pid", "pv": "p.y" if process else "v.y", "kp": 0.5, "ti": 5}
    output = {"from": "c.out", "range": [0, 100]}
    return loopwright.load(
        {"name": "t", "scan": 0.5, "plant": plant, "blocks": {"c": pid}, "outputs": {"FV": output}}
    )


@pytest.mark.parametrize(
    ("characteristic", "flow", "command"),
    [("linear", 2, 25), ("quick_opening", 2, 6.25), ("equal_percentage", 2, 50), ("equal_percentage", 0, 0)],
)
def test_the_controller_starts_where_the_valve_passes_the_plants_flow(characteristic, flow, command):
    valve = {"capacity": 8, "rangeability": 16, "characteristic": characteristic}
    recording = loop(valve, {"type": "fopdt", "u": "v.y", "tau": 5, "initial_u": flow}).run(30)
    assert recording["c.out"] == pytest.approx(command)
    assert recording["p.y"] == pytest.approx(flow)


def test_a_valve_that_feeds_no_plant_starts_at_its_own_setting():
    assert loop({"initial_u": 35}).run(30)["c.out"] == pytest.approx(35)


def test_stiction_makes_an_integrating_controller_cycle():
    swings = []
    for stiction in (0, 3):
        station = loop({"initial_u": 35, "stiction": stiction})
        station["c.sp"] = 36
        swings.append(np.ptp(station.run(600)["v.y"][600:]))
    assert swings[0] < 1e-6 and swings[1] > 2.5
