import numpy as np
import pytest
from scipy.signal import max_len_seq

import loopwright
from loopwright.controllers.predictive.prbs import TAPS
from loopwright.errors import InputError


def source(**settings):
    return loopwright.load({"name": "t", "scan": 1, "blocks": {"s": {"type": "prbs", **settings}}})


@pytest.mark.parametrize("order", TAPS)
def test_every_order_passes_through_all_its_states(order):
    length = 2**order - 1
    bits = (source(order=order).run(length + order, ["s.out"])["s.out"] > 0).astype(np.int64)
    states = np.convolve(bits, 2 ** np.arange(order), "valid")
    assert states[-1] == states[0]
    assert (np.bincount(states[:-1])[1:] == 1).all()


def test_amplitude_level_and_bit_length():
    bits = max_len_seq(7, taps=[1])[0]  # SciPy counts the stages from the other end
    out = source(u=10, amplitude=2, bit_length="6 s", every=2).run(127 * 6)["s.out"]
    assert out.tolist() == np.repeat(8 + 4 * bits, 6).tolist()


def test_it_stops_within_a_period_and_begins_afresh():
    station = source(order=3, u=5, every=10)
    first = station.run(45)["s.out"]
    station["s.enable"] = False
    assert (station.run(15)["s.out"] == 5).all()
    station["s.enable"] = True
    assert station.run(45)["s.out"].tolist() == first.tolist()


def test_it_stops_after_its_repeats():
    recording = source(order=3, repeats=2).run(20)
    assert recording["s.running"].tolist() == [1] * 14 + [0] * 6
    assert recording["s.done"].tolist() == [0] * 14 + [1] * 6
    assert np.abs(recording["s.out"]).tolist() == recording["s.running"].tolist()


def test_a_controller_upstream_does_not_integrate_the_test_signal():
    blocks = {
        "c": {"type": "pid", "pv": 0, "ti": 2},
        "s": {"type": "prbs", "u": "c.out", "amplitude": 3},
    }
    plant = {"p": {"type": "fopdt", "tau": 1, "initial_u": 40}}
    outputs = {"V": {"from": "s.out", "range": [0, 100], "sim": "p.u"}}
    station = {"name": "t", "scan": 1, "plant": plant, "blocks": blocks, "outputs": outputs}
    recording = loopwright.load(station).run(50)
    assert set(recording["c.out"]) == {40} and set(recording["V"]) == {37, 43}


def test_a_bit_is_whole_periods():
    with pytest.raises(InputError, match=r"bit_length: 2\.5 s is no multiple"):
        source(bit_length=2.5)
