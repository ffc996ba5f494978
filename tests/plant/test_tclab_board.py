import numpy as np
import pytest
from scipy.integrate import solve_ivp

import loopwright


def test_the_board_follows_the_published_equations():
    def rates(time, state):
        h1, h2, t1, t2 = state
        return [
            200 * 50 / 5720 + (21 - h1) / 20 - (h1 - h2) / 100,
            100 * 20 / 5720 + (21 - h2) / 20 + (h1 - h2) / 100,
            (h1 - t1) / 140,
            (h2 - t2) / 140,
        ]

    station = loopwright.load({"name": "b", "scan": 5, "plant": {"b": {"type": "tclab", "q1": 50, "q2": 20}}})
    run = station.run(600, ["b.t1", "b.t2"])
    expected = solve_ivp(rates, (0, 600), [21.0] * 4, t_eval=np.arange(0, 600, 5), rtol=1e-10, atol=1e-10).y
    assert run["b.t1"] == pytest.approx(expected[2], abs=1e-6)
    assert run["b.t2"] == pytest.approx(expected[3], abs=1e-6)
