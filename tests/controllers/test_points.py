import numpy as np
import pytest

from loopwright import Quality
from tests.rig import after, station


def point(**keys):
    return station({}, inputs={"T": {"sim": 10, **keys}, "U": {"sim": 10, **keys}})


def test_the_filter_is_a_first_order_lag_that_starts_at_rest():
    rig = point(filter=2)
    assert after(rig, {}, "T") == 10
    assert after(rig, {"T.raw": 11}, "T", 20) == pytest.approx(11 - np.exp(-1))


def test_an_input_that_nothing_feeds_is_bad_until_it_is_forced():
    rig = station({}, inputs={"TT": {"unit": "degC"}})
    assert set(rig.run(2, tags="TT").quality("TT")) == {Quality.BAD}
    rig.force("TT", 5)
    rig.step()
    assert (rig["TT"], rig.quality("TT")) == (5, Quality.GOOD)


def test_noise_is_normal_repeatable_and_each_points_own():
    run = point(noise=0.5).run(2000)
    noise = run["T"] - 10
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.5), abs=0.015)
    assert np.mean(abs(noise) > 1) == pytest.approx(0.0455, abs=0.005)
    assert abs(np.corrcoef(noise[1:], noise[:-1])[0, 1]) < 0.03
    assert abs(np.corrcoef(noise, run["U"])[0, 1]) < 0.03
    assert (point(noise=0.5).run(2000)["T"] == run["T"]).all()


@pytest.mark.parametrize(("raw", "shown"), [(10.2, 10), (10.3, 10.5), (-0.3, -0.5)])
def test_quantisation(raw, shown):
    assert after(point(quantisation=0.5), {"T.raw": raw}, "T") == shown


def output(**keys):
    rig = station({}, inputs={"T": {"sim": 40}}, outputs={"V": {"from": "T", "range": [0, 100], **keys}})
    rig.step()
    return rig


def test_an_output_keeps_to_its_range_and_rate_but_goes_safe_at_once():
    rig = output(rate=10, safe=5)
    assert after(rig, {"T.raw": 500}, "V", 10) == pytest.approx(50)
    assert after(rig, {}, "V", 100) == 100
    assert after(rig, {"V.interlock": True}, "V") == 5


def test_an_output_with_no_safe_value_holds():
    assert after(output(), {"V.interlock": True, "T.raw": 70}, "V") == 40


@pytest.mark.parametrize(("action", "value"), [("hold", 40), ("safe", 5)])
def test_a_bad_command_is_never_sent(action, value):
    rig = output(on_bad=action, safe=5)
    rig.fail("T")
    assert after(rig, {"T.raw": 70}, "V") == value
    assert rig.quality("V") == Quality.UNCERTAIN
