"""Recorded tags."""

import fnmatch
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from loopwright.engine import cells
from loopwright.engine.catalog import Catalog, Tag, UnknownTag
from loopwright.engine.declaration import Kind
from loopwright.engine.layout import Image
from loopwright.errors import InputError, suggest


def default_tags(catalog: Catalog) -> list[Tag]:
    """The points, and each block's signals and mode: all but parameters, diagnostics and unused inputs."""
    chosen = []
    for tag in catalog:
        field, node = tag.field, tag.node
        if node.spec.section in ("inputs", "outputs"):
            wanted = tag.pin == node.shape.block.main
        elif node.spec.section in ("alarms", "devices"):
            wanted = False
        elif field.kind is Kind.INPUT:
            wanted = (
                node.in_plant or tag.pin in ("sp", "u") or tag.pin in node.spec.values or tag.wire is not None
            )
        else:
            wanted = (field.kind is Kind.OUTPUT and not field.detail) or (
                field.kind is Kind.PARAM and field.operator
            )
        if wanted and not field.dimensions:
            chosen.append(tag)
    return chosen


def tags_matching(catalog: Catalog, pattern: str) -> list[Tag] | None:
    """The tags that a block's name or wildcards stand for, or None if it is meant as one tag's name."""
    if pattern in catalog:
        return None
    if pattern in catalog.nodes:
        return list(catalog.nodes[pattern].tags())
    if any(sign in pattern for sign in "*?["):
        return [tag for tag in catalog if fnmatch.fnmatchcase(tag.name, pattern)]
    return None


def recorded_cells(catalog: Catalog, names: Sequence[str]) -> list[int]:
    """The cells of one row of a recording."""
    tags = [catalog[name] for name in names]
    for tag in tags:
        if tag.field.dimensions:
            raise InputError(f"'{tag.name}' is an array, and a recording holds one number for each tag")
    return [cells.NOW, *(tag.cell for tag in tags), *(tag.quality_cell for tag in tags)]


class Recording(Mapping[str, Image]):
    """Samples of some tags: `recording["TT-101"]` is an array that goes with `recording.time`, in seconds."""

    def __init__(self, names: Sequence[str], rows: Image) -> None:
        """Each row is the time, the values, then the qualities."""
        self.names, self.rows = list(names), rows
        self._columns = {name: column for column, name in enumerate(names, 1)}

    @property
    def time(self) -> Image:
        return self.rows[:, 0]

    def _column(self, name: str) -> int:
        if name not in self._columns:
            raise UnknownTag(f"'{name}' was not recorded{suggest(name, self.names)}")
        return self._columns[name]

    def __getitem__(self, name: str) -> Image:
        return self.rows[:, self._column(name)]

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def quality(self, name: str) -> NDArray[np.int8]:
        """0 where the tag was good, 1 where uncertain and 2 where bad."""
        return self.rows[:, self._column(name) + len(self.names)].astype(np.int8)

    @classmethod
    def join(cls, parts: Sequence["Recording"]) -> "Recording":
        return cls(parts[0].names, np.concatenate([part.rows for part in parts]))
