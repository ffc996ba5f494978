"""Report every problem of a station file and its scenarios, and run nothing."""

import argparse

from loopwright.cli.options import add_set, add_station, description_from
from loopwright.commissioning.scenarios import check
from loopwright.config.description import RunKind
from loopwright.errors import StationError
from loopwright.quantities import format_duration


def configure(parser: argparse.ArgumentParser) -> None:
    add_station(parser)
    add_set(parser)
    for kind in (RunKind.FIELD, RunKind.PLANT_ONLY):
        parser.add_argument(
            f"--{kind.value}",
            dest="kinds",
            action="append_const",
            const=kind,
            help=f"check also that it can be run with --{kind.value}",
        )


def run(args: argparse.Namespace) -> int:
    description, problems = description_from(args), []
    for kind in [RunKind.SIMULATION, *(args.kinds or [])]:
        try:
            check(description) if kind is RunKind.SIMULATION else description.link(kind)
        except StationError as error:
            problems += error.problems
    if problems:
        raise StationError(problems)
    file = description.file
    sections = {"plant block": file.plant, "input": file.inputs, "block": file.blocks}
    sections |= {"output": file.outputs, "device": file.devices}
    counts = {word: len(section) for word, section in sections.items()} | {"scenario": len(file.scenarios)}
    content = ", ".join(f"{count} {word}{'s' * (count > 1)}" for word, count in counts.items() if count)
    print(f"{description.files[0]}: ok; a {format_duration(file.scan)} scan, {content}")
    return 0
