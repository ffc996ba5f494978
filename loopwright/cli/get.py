"""Read tags from a running station."""

import argparse
import json
import math

from loopwright.cli._running import add_target, client_for, marks


def configure(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument("tags", metavar="TAG", nargs="+", help="a tag, a block, or a pattern with * and ?")
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> int:
    with client_for(args) as client:
        readings = client.read(args.tags)
    if args.json:
        rows = {
            r.tag: {
                "value": None if isinstance(r.value, float) and not math.isfinite(r.value) else r.value,
                "text": r.text,
                "unit": r.unit,
                "quality": r.quality.name.lower(),
                "forced": r.forced,
                "faults": r.faults,
            }
            for r in readings
        }
        print(json.dumps(rows, indent=2))
        return 0
    width = max(len(reading.tag) for reading in readings)
    for reading in readings:
        unit = "" if reading.text == "off" else reading.unit
        print(
            f"{reading.tag:<{width}}  "
            + " ".join(filter(None, [reading.text, unit, *(f"({m})" for m in marks(reading))]))
        )
    return 0
