"""What the commands that talk to a running station share."""

import argparse
from pathlib import Path

from loopwright.cli import options
from loopwright.config import files
from loopwright.config.description import RunKind, describe
from loopwright.engine import Quality
from loopwright.errors import InputError
from loopwright.runtime.client import Client, Reading, connect


def add_target(parser: argparse.ArgumentParser) -> None:
    options.add_station(parser)
    parser.add_argument("--state", metavar="DIR", type=Path, help="the state folder that `run` was given")
    parser.add_argument(
        "--kind", choices=[kind.value for kind in RunKind], help="which run, if there are several"
    )


def station_name(args: argparse.Namespace) -> str:
    """The name in the station file. A word that is no file is taken for the name itself."""
    try:
        files.locate(args.station)
    except InputError:
        if Path(args.station).suffix:
            raise
        return str(args.station)
    description = describe(args.station)
    if not description.name:
        description.link()  # raises the file's problems
    return description.name


def client_for(args: argparse.Namespace) -> Client:
    return connect(station_name(args), args.state, RunKind(args.kind) if args.kind else None)


def marks(reading: Reading) -> list[str]:
    """What must be said beside a value that is not simply good."""
    return [reading.quality.name.lower()] * (reading.quality is not Quality.GOOD) + [
        "forced"
    ] * reading.forced
