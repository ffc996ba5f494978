"""The incinerator as differential equations, for SciPy's solvers. They share no code with the block."""

import math

import numpy as np

N, CP = 10, 1030.0
# The state is cold gas, hot gas, wall, bed gas and catalyst, N cells each along their own flow (the wall
# along the hot one); then the inlet temperature, the pressure, and heater, bypass, air valve and fan.
OUTLET, INLET, PRESSURE = 4 * N - 1, 5 * N, 5 * N + 1


def capacity(temperature, volume):
    return 353.4 / (temperature + 273.15) * volume * CP


def upstream(first, cells):
    return np.concatenate([[first], cells[:-1]])


def starting_state(station):
    def read(*pins):
        return [station[f"incinerator.{pin}"] for pin in pins]

    cold, *others = read("exchanger.cold_profile", "exchanger.hot_profile", "exchanger.wall_profile")
    actuators = np.array(read("heater_command", "bypass_valve", "air_valve", "fan_speed")) / 100
    bed = read("bed.gas_profile", "bed.catalyst_profile")
    return np.concatenate([cold[::-1], *others, *bed, read("inlet_temperature", "suction"), actuators])


def rates(_, state, waste, voc, commands):
    cold, hot, wall, gas, catalyst = state[: 5 * N].reshape(5, N)
    inlet, p, heater, bypass, valve, fan = state[5 * N :].tolist()
    air = 0.30 * valve * math.sqrt(max(-p, 0) / 20)
    m = math.sqrt(max(600 * fan**2 + p, 0) / 1400)
    f, g, k = m * CP, 1610 / N, 1000 / N
    mixed = (waste * 5 + air * 15) / (waste + air)
    released = np.zeros(N)
    released[1 + np.flatnonzero(gas[1:] >= 270)[:1]] = m * voc / 1.293e6 * waste / (waste + air) * 35e6
    conduction = 100 * np.diff(catalyst, 2, prepend=catalyst[0], append=catalyst[-1])
    return np.concatenate(
        [
            (f * (upstream(mixed, cold) - cold) + g * (wall[::-1] - cold)) / capacity(cold, 1.8 / N),
            ((1 - bypass) * f * (upstream(gas[-1], hot) - hot) + g * (wall - hot)) / capacity(hot, 2.3 / N),
            g * (hot + cold[::-1] - 2 * wall) / (2400 * 500 / N),
            (f * (upstream(inlet, gas) - gas) + k * (catalyst - gas) + released) / capacity(gas, 0.5 / N),
            (k * (gas - catalyst) + conduction - 0.01 / N * (catalyst - 15)) / (280 * 800 / N),
            [(f * (cold[-1] - inlet) + 122.1e3 * heater) / capacity(inlet, 0.24), (waste + air - m) / 0.012],
            (commands - state[-4:]) / (20, 10, 10, 5),
        ]
    )
