"""Files that commands write."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO

from loopwright.errors import InputError


def check_destinations(paths: Iterable[Path | None], sources: Iterable[Path]) -> None:
    """Refuse, before a long run, a file that cannot be written or that would replace an input."""
    taken = set(map(os.path.realpath, sources))  # Path.resolve raises for a loop of links
    for path in filter(None, paths):
        if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises for a name that is too long
            raise InputError(f"{path}: cannot write it: it is a folder")
        if not os.path.isdir(path.parent):  # noqa: PTH112
            raise InputError(f"{path}: cannot write it: there is no folder {path.parent}")
        if os.path.realpath(path) in taken:
            raise InputError(f"{path}: this command already uses that file; choose another name")
        taken.add(os.path.realpath(path))


@contextlib.contextmanager
def writing(path: Path) -> Iterator[TextIO]:
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
