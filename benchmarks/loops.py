"""A PID and a first-order plant, 1,000 times over, beside simple-pid, python-control, PathSim and C.

Each side answers a setpoint step, and its last value is printed to show that it did the same work. The time
is the least of several rounds of CPU time, for one loop and one scan.
"""

import ctypes
import math
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import loopwright

DT, GAIN, TAU, SP, KP, TI, TD = LOOP = (0.1, 2.0, 30.0, 50.0, 1.2, 30.0, 1.0)
LOOPS, SCANS, ROUNDS = 1000, 1000, 7


def many_loops(count, scan=DT):
    """A station of independent loops, at rest."""
    plant = {f"P{k}": {"type": "fopdt", "u": f"C{k}.out", "gain": GAIN, "tau": TAU} for k in range(count)}
    blocks = {
        f"C{k}": {"type": "pid", "pv": f"P{k}.y", "sp": 0, "kp": KP, "ti": TI, "td": TD} for k in range(count)
    }
    return {"name": "loops", "scan": scan, "plant": plant, "blocks": blocks}


def with_loopwright():
    station = loopwright.load(many_loops(LOOPS))
    station.write({f"C{k}.sp": SP for k in range(LOOPS)})
    start = station.image.copy()

    def run():
        station.image[:] = start
        station.step(SCANS)
        return station["P0.y"]

    return run, LOOPS * SCANS


def with_c():
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "loops.so"
        subprocess.run(
            ["cc", "-O2", "-shared", "-fPIC", "-o", library, Path(__file__).with_suffix(".c"), "-lm"],
            check=True,
        )
        function = ctypes.CDLL(str(library)).run
    function.restype = ctypes.c_double
    return lambda: function(LOOPS, SCANS, (ctypes.c_double * len(LOOP))(*LOOP)), LOOPS * SCANS


def with_simple_pid():
    from simple_pid import PID

    def run():
        pids = [PID(KP, KP / TI, KP * TD, SP, sample_time=None, output_limits=(0, 100)) for _ in range(LOOPS)]
        values, fraction = [0.0] * LOOPS, -math.expm1(-DT / TAU)
        for _ in range(SCANS):
            values = [y + fraction * (GAIN * pid(y, DT) - y) for pid, y in zip(pids, values, strict=True)]
        return values[0]

    return run, LOOPS * SCANS


def with_python_control():
    """One loop, since each further one costs it at least as much."""
    import control

    def terms(state, u):
        derivative = TD * (state[1] - KP * 10 * (u[1] - state[2])) / (TD + 10 * DT)
        demand = KP * (u[0] - u[1]) + state[0] + derivative
        return derivative, demand, min(100.0, max(0.0, demand))

    def update(t, state, u, params):
        derivative, demand, out = terms(state, u)
        return [state[0] + DT / TI * (KP * (u[0] - u[1]) + out - demand), derivative, u[1]]

    pid = control.nlsys(
        update, lambda t, x, u, p: terms(x, u)[2], inputs=["sp", "y"], outputs="u", states=3, dt=DT
    )
    plant = control.ss(control.sample_system(control.tf([GAIN], [TAU, 1]), DT), inputs="u", outputs="y")
    loop = control.interconnect([pid, plant], inputs="sp", outputs="y")
    return lambda: control.input_output_response(loop, np.arange(SCANS) * DT, SP).outputs[-1], SCANS


def with_pathsim():
    """One loop too, with its cheapest solver."""
    from pathsim import Connection, Simulation
    from pathsim.blocks import PT1, Adder, AntiWindupPID, Constant
    from pathsim.solvers import EUF

    def run():
        setpoint, error, plant = Constant(SP), Adder("+-"), PT1(GAIN, TAU)
        pid = AntiWindupPID(KP, KP / TI, 0.0, f_max=1.0, Ks=1 / TI, limits=[0, 100])
        wires = [(setpoint, error[0]), (plant, error[1]), (error, pid), (pid, plant)]
        blocks = [setpoint, error, pid, plant]
        Simulation(blocks, [Connection(*wire) for wire in wires], dt=DT, Solver=EUF, log=False).run(
            SCANS * DT
        )
        return plant.outputs[0]

    return run, SCANS


def main():
    sides = {
        "Loopwright": with_loopwright(),
        "C at -O2": with_c(),
        "simple-pid": with_simple_pid(),
        "python-control": with_python_control(),
        "PathSim": with_pathsim(),
    }
    best, last = dict.fromkeys(sides, math.inf), {}
    for _ in range(ROUNDS):
        for name, (run, steps) in sides.items():
            began = time.process_time()
            last[name] = run()
            best[name] = min(best[name], (time.process_time() - began) / steps)
    for name, seconds in best.items():
        ratio = seconds / best["Loopwright"]
        print(f"{name:<15}{seconds * 1e9:10.1f} ns {ratio:10.2f} x   ends at {last[name]:.6f}")


if __name__ == "__main__":
    main()
