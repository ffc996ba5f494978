"""A constrained GPC step beside do-mpc's, on one problem in one run.

Both steer the converter paper's model through the same setpoint steps, with a horizon of 8, eight free moves,
a move weight of 4, and output limits that are active for much of the run. The outputs must agree.
Needs the `bench` extra.
"""

import argparse
import time
import warnings

import numpy as np

import loopwright

A, B = [1.0, -0.988, 0.02], [0.0, 0.417, 0.34]
HORIZON, MOVE_WEIGHT, LIMIT = 8, 4.0, 0.5
AMPLITUDE, BIT = 6.0, 15  # of the setpoint's binary sequence
LOOPWRIGHT_STEPS = 1_000_000


def loopwright_loop() -> loopwright.Station:
    gpc = {"type": "gpc", "pv": "plant.y", "sp": "setpoint.out", "a": A, "b": B, "n2": HORIZON, "nu": HORIZON}
    gpc |= {"move_weight": MOVE_WEIGHT, "out_min": -LIMIT, "out_max": LIMIT}
    return loopwright.load(
        {
            "name": "benchmark",
            "scan": 1,
            "plant": {"plant": {"type": "discrete_transfer_function", "u": "gpc.out", "a": A, "b": B}},
            "blocks": {
                "setpoint": {"type": "prbs", "order": 3, "amplitude": AMPLITUDE, "bit_length": BIT},
                "gpc": gpc,
            },
        }
    )


def run_do_mpc(setpoints: np.ndarray) -> tuple[np.ndarray, float]:
    """The outputs, and the CPU seconds of a step."""
    warnings.simplefilter("ignore")  # about its optional features and its dependencies
    import do_mpc

    model = do_mpc.model.Model("discrete")
    y, y_before, u_before = (model.set_variable("_x", name) for name in ("y", "y_before", "u_before"))
    u = model.set_variable("_u", "u")
    model.set_variable("_tvp", "setpoint")
    model.set_rhs("y", -A[1] * y - A[2] * y_before + B[1] * u + B[2] * u_before)
    model.set_rhs("y_before", y)
    model.set_rhs("u_before", u)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, 1.0
    mpc.settings.supress_ipopt_output()
    cost = (model.x["y"] - model.tvp["setpoint"]) ** 2
    mpc.set_objective(mterm=cost, lterm=cost)
    mpc.set_rterm(u=MOVE_WEIGHT)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -LIMIT, LIMIT
    future = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda now: future)
    mpc.setup()
    mpc.set_initial_guess()
    state, outputs, spent = np.zeros(3), [], 0.0
    for value in setpoints:
        future["_tvp", :, "setpoint"] = value
        began = time.process_time()
        outputs.append(mpc.make_step(state).item())
        spent += time.process_time() - began
        state = np.array([state @ (-A[1], -A[2], B[2]) + B[1] * outputs[-1], state[0], outputs[-1]])
    return np.array(outputs), spent / len(setpoints)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=14 * BIT, help="how many steps do-mpc takes")
    station = loopwright_loop()
    ours = station.run(parser.parse_args().steps, ["setpoint.out", "gpc.out", "gpc.iterations"])
    began = time.process_time()
    station.step(LOOPWRIGHT_STEPS)
    our_time = (time.process_time() - began) / LOOPWRIGHT_STEPS
    theirs, their_time = run_do_mpc(ours["setpoint.out"])
    difference = np.abs(theirs - ours["gpc.out"]).max()
    print(f"steps with an active limit: {np.mean(ours['gpc.iterations'] > 0):.0%}")
    print(f"largest difference between the outputs: {difference:.1e}")
    print(f"Loopwright, with plant and setpoint: {our_time * 1e6:8.1f} us a step")
    print(f"do-mpc, controller alone:            {their_time * 1e6:8.1f} us a step")
    print(f"ratio: {their_time / our_time:.0f}")
    if difference > 1e-3:
        raise SystemExit("the two did not solve the same problem")


if __name__ == "__main__":
    main()
