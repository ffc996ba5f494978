"""Run a station's scenarios and judge them. The exit status is 1 if an expectation fails."""

import argparse
import json

from loopwright.cli.options import add_set, add_station, description_from
from loopwright.commissioning.scenarios.testing import Outcome, run_tests


def configure(parser: argparse.ArgumentParser) -> None:
    add_station(parser)
    parser.add_argument(
        "--scenario", metavar="NAME", action="append", default=[], help="only this one; may be repeated"
    )
    add_set(parser)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--interpret", action="store_true", help="run the blocks as plain Python")


def _show(outcome: Outcome) -> None:
    print(outcome.name if outcome.verdicts else f"{outcome.name}: ran, and expects nothing")
    for verdict in outcome.verdicts:
        place = "" if verdict.passed else f" ({verdict.place})"
        print(
            f"  {'PASS' if verdict.passed else 'FAIL'}  {verdict.expected}: {verdict.found}{place}",
            flush=True,
        )


def run(args: argparse.Namespace) -> int:
    show = (lambda outcome: None) if args.json else _show
    results = run_tests(description_from(args), args.scenario, interpret=args.interpret, on_outcome=show)
    print(json.dumps(results.as_dict(), indent=2, allow_nan=False) if args.json else results.summary)
    return 0 if results.passed else 1
