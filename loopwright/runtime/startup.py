"""From a description to a program that is ready for its first scan."""

from loopwright.config.description import Description, RunKind
from loopwright.engine import BAD, Plant
from loopwright.engine.linker import Program
from loopwright.engine.tables import find_seeds


def moved_operating_point(program: Program) -> dict[str, dict[str, float]]:
    """The wired inputs of plants that settle, where they start elsewhere than `prepare` assumed."""
    catalog, image = program.catalog, program.machine.image
    moved: dict[str, dict[str, float]] = {}
    for node in catalog.nodes.values():
        if isinstance(node.prepared, Plant) and node.prepared.settles:
            for tag in map(node.tag, node.wires):
                source = catalog.source(tag)
                assert source is not None
                assumed, actual = getattr(node.prepared, tag.field.name, None), image[source.cell]
                if (
                    assumed is not None
                    and source.quality(image) != BAD
                    and abs(actual - assumed) > 1e-9 * abs(actual)
                ):
                    moved.setdefault(node.name, {})[tag.pin] = float(actual)
    return moved


def cold_start(
    description: Description, kind: RunKind = RunKind.SIMULATION, *, interpret: bool = False
) -> Program:
    """Link, compile and initialise."""

    def attempt(operating_point: dict[str, dict[str, float]]) -> Program:
        program = description.link(kind, interpret=interpret, operating_point=operating_point)
        program.machine.bind()
        program.machine.initialise(find_seeds(program.catalog, program.machine.image))
        return program

    program = attempt({})
    return attempt(moved) if (moved := moved_operating_point(program)) else program
