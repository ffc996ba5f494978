"""The boiler's equations in matrix form, for SciPy's solvers. They share no code with the block."""

import math

import numpy as np

CP = {
    "N2": (26.844, 5.822, 0.356, -0.479),
    "O2": (24.802, 16.525, -8.087, 1.535),
    "SO2": (28.661, 47.626, -27.034, 5.282),
    "S2": (30.252, 11.308, -5.204, 0.996),
}
LAMBDA = 0.95
NU = LAMBDA * 79 / 21
FLUE = [
    NU * n + LAMBDA * a + (1 - LAMBDA) / 2 * b for n, a, b in zip(CP["N2"], CP["SO2"], CP["S2"], strict=True)
]
GAS_PER_MOLE = 0.03206 + LAMBDA * 0.031999 + NU * 0.028013
FITS = (
    (257.44 + 273.15, 60.9619, 7.17149, 0.642054, 0.0168249),
    (787.619, -94.3783, -27.4608, -8.54709, -1.96416),
    (3.12219, 1.043, 0.0632436, 0.0262809, 0.00648415),
    (1122.13e3, 301.173e3, 55.9476e3, 13.6692e3, 2.79975e3),
    (2798.02e3, -30.3571e3, -50.907e3, -21.4307e3, -5.06253e3),
)
VR, VDC, VT, AD = 6.5, 2.0, 19.5, 6.0
# Gas and walls in K, then Vwt, p in Pa, x, Vsd, and the steam and feed valves.
NOMINAL = np.array(
    [1498.45, 1218.05, 1058.45, 563.95, 547.25, 539.85, 9.574, 45e5, 0.1141, 0.5, 0.293, 0.5051]
)


def h(cp, t):
    return 1000 * sum(c * ((t / 1000) ** k - 0.29815**k) / k for k, c in enumerate(cp, 1))


H0 = (1 - 0.0526) * (LAMBDA * 296830 - (1 - LAMBDA) * 64200) + 6660
H0 += NU * h(CP["N2"], 493.15) + LAMBDA * h(CP["O2"], 493.15)


def saturation(p):
    """Ts, rho_w, rho_s, h_w and h_s, then their slopes."""
    z = math.log(p / 45e5)
    values = [a + z * (b + z * (c + z * (d + z * e))) for a, b, c, d, e in FITS]
    slopes = [(b + z * (2 * c + z * (3 * d + z * 4 * e))) / p for _, b, c, d, e in FITS]
    values[2] = math.exp(values[2])
    slopes[2] *= values[2]
    return values, slopes


def void(x, rw, rs):
    eta = x * (rw - rs) / rs
    return rw / (rw - rs) * (1 - math.log1p(eta) / eta)


def drum_water(vwt, alpha, s):
    return vwt - VDC - (1 - s * alpha - (1 - s) * 0.6071) * VR


def level(state, s=1):
    vwt, p, x, vsd = state[6:10]
    _, rw, rs, _, _ = saturation(p)[0]
    return (drum_water(vwt, void(x, rw, rs), s) + vsd) / AD


def flows(state):
    p, ys, yf = state[7], state[10], state[11]
    return 48.27 * ys * p / 45e5, 28 * yf * math.sqrt(max(60e5 - p, 0) / 15e5)


def rates(_, state, sulfur, steam_valve, feed_valve, s=1, hf=1122.13e3, v0=0.5):
    state = state.tolist()
    vwt, p, x, vsd, ys, yf = state[6:]
    (ts, rw, rs, hw, hs), (dts, drw, drs, dhw, dhs) = saturation(p)
    gas, walls, upstream, duty = [], [], H0, 0.0
    for t, wall, share in zip(state[:3], state[3:6], (0.30, 0.35, 0.35), strict=True):
        q, here = share * 158.9 * 5.67e-8 * (t**4 - wall**4), h(FLUE, t)
        cg = sum(c * (t / 1000) ** k for k, c in enumerate(FLUE)) / GAS_PER_MOLE
        gas.append((sulfur / 0.03206 * (upstream - here) - q) / (12 * cg))
        walls.append((q - 4e5 * (wall - ts)) / (14000 / 3 * 550))
        upstream, duty = here, duty + 4e5 * (wall - ts)

    hc, vst, (qs, qf) = hs - hw, VT - vwt, flows(state)
    eta, alpha = x * (rw - rs) / rs, void(x, rw, rs)
    ln, vwd = math.log1p(eta), drum_water(vwt, alpha, s)
    ax = rw / (rs * eta) * (ln / eta - 1 / (1 + eta))
    ap = (rw * drs - rs * drw) / (rw - rs) ** 2 * (1 + rw / (rs * (1 + eta)) - (rs + rw) * ln / (eta * rs))
    qdc = 0.205 * math.sqrt(rw * (rw - rs) * alpha)
    e12 = vwt * drw + vst * drs
    e22 = vwt * (hw * drw + rw * dhw) + vst * (hs * drs + rs * dhs) - VT + 14000 * 550 * dts
    e32 = (rw * dhw - x * hc * drw) * (1 - alpha) + ((1 - x) * hc * drs + rs * dhs) * alpha
    e32 = VR * (e32 + (rs + (rw - rs) * x) * hc * ap - 1)
    e33 = ((1 - x) * rs + x * rw) * hc * VR * ax
    e42 = vsd * drs + (rs * vsd * dhs + rw * vwd * dhw) / hc + s * (10000 * 550 * dts - vsd - vwd) / hc
    e42 += s * x * 1.3 * VR * (alpha * drs + (1 - alpha) * drw + (rs - rw) * ap)
    e43 = s * x * 1.3 * (rs - rw) * VR * ax
    drum = np.linalg.solve(
        [[rw - rs, e12, 0, 0], [rw * hw - rs * hs, e22, 0, 0], [0, e32, e33, 0], [0, e42, e43, rs]],
        [qf - qs, duty + qf * hf - qs * hs, duty - x * hc * qdc, rs * (v0 - vsd) / 6 + (hf - hw) * qf / hc],
    )
    return [*gas, *walls, *drum, (steam_valve - ys) / 2, (feed_valve - yf) / 3]
