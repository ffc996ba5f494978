"""What the commands that read trend files share."""

import argparse
import json
import sys
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

from loopwright.cli._arguments import duration, picture
from loopwright.commissioning.trends.options import DATE_ORDERS, DECIMAL_MARKS, TIME_UNITS, ReadOptions


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file (COL is a name, or a number from 1)")
    group.add_argument("--time", metavar="COL", help="the time column, if it is not found")
    group.add_argument("--dt", metavar="T", type=duration, help="the time between rows, in place of a column")
    group.add_argument("--start", metavar="T", type=duration, help="skip the rows before this time")
    group.add_argument("--end", metavar="T", type=duration, help="skip the rows after this time")
    group.add_argument("--time-unit", choices=TIME_UNITS, help="the unit of a time column of numbers")
    group.add_argument("--dates", choices=DATE_ORDERS, help="the order of day, month and year")
    group.add_argument("--decimal", choices=DECIMAL_MARKS, help="the decimal mark")
    group.add_argument("--encoding", metavar="NAME", help="a code page, such as cp1251 or gbk")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")


def add_result_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--plot", metavar="FILE", type=picture, help="draw a picture: .png, .svg or .pdf")


def reading_options(args: argparse.Namespace) -> ReadOptions:
    return ReadOptions(**{option.name: getattr(args, option.name) for option in fields(ReadOptions)})


def report(
    args: argparse.Namespace, data: Mapping[str, Any], lines: Iterable[str], notes: Iterable[str]
) -> None:
    """Print a result as JSON or as text. Its warnings are part of the text, and go beside the JSON too."""
    warnings = [f"warning: {warning}" for warning in data["warnings"]]
    for remark in [*(f"note: {note}" for note in notes), *(warnings if args.json else [])]:
        print(remark, file=sys.stderr)
    text = json.dumps(data, indent=2, allow_nan=False) if args.json else "\n".join([*warnings, *lines])
    print(text)
