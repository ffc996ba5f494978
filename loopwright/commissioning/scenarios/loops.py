"""Which tags make up a station's control loops."""

from loopwright.engine.catalog import Catalog, Node, Tag


def is_loop(node: Node) -> bool:
    return {"pv", "sp", "out"} <= node.shape.pins.keys()


def loops(catalog: Catalog) -> list[Node]:
    return [node for node in catalog.nodes.values() if is_loop(node)]


def setpoints(catalog: Catalog, tag: Tag) -> list[Tag]:
    """The setpoints of the loops that measure a tag, directly or through an input point."""
    readers = [tag, *catalog.consumers(tag)]
    for point in [reader.node for reader in readers if reader.node.spec.section == "inputs"]:
        if tag.node is not point:
            readers += catalog.consumers(point.tag(point.shape.block.main))
    return [reader.node.tag("sp") for reader in readers if reader.pin == "pv" and is_loop(reader.node)]
