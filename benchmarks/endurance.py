"""Thirty simulated days of each plant, with its load changed every six hours.

Every state and output must stay finite, no step may fail, and before each change every loop must be
back on its setpoint. The exit status is 1 otherwise.
"""

import argparse
import random
import sys
import time

import numpy as np

import loopwright
from loopwright.engine.declaration import Kind

SHIFT = 6 * 3600.0
CHANGING = (Kind.STATE, Kind.OUTPUT)
# By station: each load with its range, then each measurement with its band.
CASES = {
    "boiler": (
        {"boiler.sulfur_flow": (3.4, 4.8)},
        {"boiler.level": (0.919, 0.921), "boiler.pressure": (44.99, 45.01)},
    ),
    # The heater holds the inlet at 275 degC or the bypass at 280; between them neither acts.
    # Below about 6,500 mg/Nm3 the air valve is shut, and the outlet stays under its setpoint.
    "incinerator": (
        {"incinerator.voc": (7000, 10_000)},
        {
            "incinerator.inlet_temperature": (274.9, 280.1),
            "incinerator.outlet_temperature": (449.9, 450.1),
            "incinerator.suction": (-20.1, -19.9),
        },
    ),
    "converter": ({"bed.so2": (9.8, 10.2)}, {"TY-310.out": (609.5, 610.5)}),
}


def endure(name, days):
    """Whether it held, and a line that says how."""
    (loads, bands), chance, began = CASES[name], random.Random(1), time.process_time()
    station, settled = loopwright.load(name), []
    changing = [
        cell
        for node in station.catalog.nodes.values()
        for cell in node.cells(station.image, (s for s in node.shape.values if s.field.kind in CHANGING))
    ]
    for _ in range(round(days * 86400 / SHIFT)):
        for tag, span in loads.items():
            station.ramp(tag, chance.uniform(*span), "10 min")
        station.step(station.scans_for(SHIFT))
        if station["station.faults"] or not np.isfinite(station.image[changing]).all():
            return False, f"a number stopped being finite before {station.time:.0f} s"
        settled.append([station[tag] for tag in bands])
    spans = dict(zip(bands, zip(np.min(settled, 0), np.max(settled, 0), strict=True), strict=True))
    held = all(bands[tag][0] <= low <= high <= bands[tag][1] for tag, (low, high) in spans.items())
    words = "; ".join(f"{tag} {low:.6g} to {high:.6g}" for tag, (low, high) in spans.items())
    return held, f"{station.time / 86400:g} days in {time.process_time() - began:.0f} CPU seconds; {words}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=30)
    days, failed = max(1, parser.parse_args().days), False
    for name in CASES:
        held, words = endure(name, days)
        print(f"{'ok' if held else 'FAILED':<7}{name}: {words}", flush=True)
        failed |= not held
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
