"""Run a station's scenarios and judge them. The exit status is 1 if an expectation fails."""

import argparse
import json
from pathlib import Path

from loopwright.cli._files import check_destinations, writing
from loopwright.cli.options import add_scenarios, add_set, add_station, description_from
from loopwright.commissioning.scenarios import html_report, junit_report
from loopwright.commissioning.scenarios.testing import Outcome, run_tests


def configure(parser: argparse.ArgumentParser) -> None:
    add_station(parser)
    add_scenarios(parser)
    add_set(parser)
    parser.add_argument("--report", metavar="FILE", type=Path, help="write an HTML report with plots")
    parser.add_argument("--junit", metavar="FILE", type=Path, help="write JUnit XML")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--interpret", action="store_true", help="run the blocks as plain Python")


def _show(outcome: Outcome) -> None:
    print(outcome.name if outcome.verdicts else f"{outcome.name}: ran, and expects nothing")
    for verdict in outcome.verdicts:
        word, place = ("PASS", "") if verdict.passed else ("FAIL", f" ({verdict.place})")
        print(f"  {word}  {verdict.expected}: {verdict.found}{place}", flush=True)


def run(args: argparse.Namespace) -> int:
    description = description_from(args)
    check_destinations([args.report, args.junit], description.files)
    show = (lambda outcome: None) if args.json else _show
    results = run_tests(
        description, args.scenario, plots=bool(args.report), interpret=args.interpret, on_outcome=show
    )
    print(json.dumps(results.as_dict(), indent=2, allow_nan=False) if args.json else results.summary)
    for path, report in ((args.junit, junit_report), (args.report, html_report)):
        if path:
            text = report(results)
            with writing(path) as file:
                file.write(text)
    return 0 if results.passed else 1
