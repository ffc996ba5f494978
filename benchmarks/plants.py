"""Each plant in closed loop, beside the same equations in SciPy's solve_ivp, restarted at each scan.

The peer is given the valve commands that the station computed, so its time leaves the controllers out.
Run it from the top of the repository: python -m benchmarks.plants
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import loopwright
from benchmarks import bed_equations
from tests.plant import boiler_equations, incinerator_equations

METHODS = ("RK45", "LSODA")
TOLERANCE = 1e-5  # relative; SciPy's default of 1e-3 is coarser than the fixed-step plants


@dataclass
class Case:
    station: str
    upset: dict[str, float]
    commands: list[str]
    compared: str
    start: Callable[[loopwright.Station], Any]
    rates: Callable[[float, Any, Any], Any]  # of the time, the state and the commands
    measure: Callable[[Any], float]


CASES = [
    Case(
        "boiler",
        {"boiler.sulfur_flow": 4.73},
        ["PV-202", "LV-201"],
        "boiler.level",
        lambda station: boiler_equations.NOMINAL,
        lambda t, state, valves: boiler_equations.rates(t, state, 4.73, valves[0] / 100, valves[1] / 100),
        boiler_equations.level,
    ),
    Case(
        "incinerator",
        {"incinerator.voc": 10_000},
        ["EH-1401", "TV-1401", "TV-1402", "SC-1415"],
        "incinerator.outlet_temperature",
        incinerator_equations.starting_state,
        lambda t, state, commands: incinerator_equations.rates(t, state, 0.23, 10_000, commands / 100),
        lambda state: state[incinerator_equations.OUTLET],
    ),
    Case(
        "converter",
        {"bed.so2": 12.5},
        ["FY-310"],
        "bed.hot_spot",
        lambda station: station["bed.profile"] + 273.15,
        lambda t, state, flow: bed_equations.rates(state, flow[0], 0.125),
        lambda state: state.max() - 273.15,
    ),
]


def compare(case: Case, scans: int) -> str:
    """A row of the table."""
    station = loopwright.load(case.station)
    start = case.start(station)
    station.write(case.upset)
    run = station.run(scans * station.scan, [*case.commands, case.compared])

    began = time.process_time()
    station.step(200 * scans)
    ours = (time.process_time() - began) / (200 * scans)

    peers = []
    for method in METHODS:
        state, values, began = start, [], time.process_time()
        for commands in np.column_stack([run[tag] for tag in case.commands]):
            values.append(case.measure(state))
            state = solve_ivp(
                case.rates, (0, station.scan), state, method, args=(commands,), rtol=TOLERANCE
            ).y[:, -1]
        peers.append(((time.process_time() - began) / scans, method, abs(run[case.compared] - values).max()))
    peer, method, gap = min(peers)
    return (
        f"| {case.station} | {1e6 * ours:.1f} us | {station.scan / ours:,.0f} | {1e6 * peer:,.0f} us, "
        f"{method} | {peer / ours:,.0f} | {gap:.2g} in {case.compared} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=1000, help="scans that the peer runs")
    scans = parser.parse_args().scans
    print("| Station | CPU per scan | Times real time | Quickest solve_ivp | Ratio | Largest difference |")
    print("|---|---|---|---|---|---|")
    for case in CASES:
        print(compare(case, scans), flush=True)


if __name__ == "__main__":
    main()
