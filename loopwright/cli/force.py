"""Force, fail or release tags of a running station. With nothing to do, list the forces."""

import argparse
import math

from loopwright.cli._arguments import assignment, duration
from loopwright.cli._running import add_target, client_for
from loopwright.config.convert import parse_scalar
from loopwright.quantities import parse_number
from loopwright.runtime.commands import Command, Fail, Fault, Force, Release


def configure(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument(
        "values", metavar="TAG=VALUE", type=assignment, nargs="*", help="a point or a wired pin"
    )
    parser.add_argument(
        "--for",
        dest="lasting",
        metavar="T",
        type=duration,
        default=math.inf,
        help="end by itself after this long",
    )
    parser.add_argument(
        "--release", metavar="TAG", action="append", default=[], help="end a tag's force and faults"
    )
    parser.add_argument("--release-all", action="store_true", help="end every force")
    parser.add_argument(
        "--fail", metavar="TAG=FAULT[:AMOUNT]", type=assignment, action="append", default=[],
        help="in a simulation: bad, stuck, offset, drift (per second) or noise",
    )  # fmt: skip


def run(args: argparse.Namespace) -> int:
    commands: list[Command] = [Release(tag) for tag in args.release]
    commands += [Force(tag, value, args.lasting) for tag, value in args.values]
    for tag, text in args.fail:
        fault, _, amount = text.partition(":")
        commands.append(Fail(tag, parse_scalar(fault, Fault), parse_number(amount or "0"), args.lasting))
    with client_for(args) as client:
        if args.release_all:
            commands[:0] = [Release(tag) for tag in client.status()["forces"] if tag not in args.release]
        for command in commands:
            client.command(command)
        forces = client.status()["forces"]
    print("\n".join(f"{tag} is forced to {value:g}" for tag, value in forces.items()) or "nothing is forced")
    return 0
