"""The automatic layout of block diagrams."""

import itertools

from hypothesis import given, settings
from hypothesis import strategies as st

from loopwright.web.layers import Box, Link, arrange, route


def test_a_chain_runs_level_from_left_to_right():
    boxes = [Box(100, height) for height in (40, 90, 60)]
    links = [Link(a, a.height - 10, b, 10) for a, b in itertools.pairwise(boxes)]
    arrange(boxes[::-1], links)
    assert [box.x for box in boxes] == [0, 164, 328]
    assert all(len({y for _, y in route(link)}) == 1 for link in links)


def test_wires_that_need_not_cross_do_not():
    a, b, c, d, end = (Box(100, 40) for _ in range(5))
    arrange(
        [a, b, c, d, end],
        [Link(a, 20, d, 20), Link(b, 20, c, 20), Link(c, 20, end, 10), Link(d, 20, end, 30)],
    )
    assert b.y < a.y and c.y < d.y


@settings(max_examples=60)
@given(
    st.lists(st.integers(30, 200), min_size=10, max_size=10),
    st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9), st.booleans()), max_size=25),
)
def test_in_any_graph_no_box_covers_another_or_a_wire(heights, edges):
    boxes = [Box(100, height) for height in heights]
    links = [Link(boxes[a], 10, boxes[b], 20, feedback) for a, b, feedback in edges]
    width, height = arrange(boxes, links)
    assert all(box.x + box.width <= width and 0 <= box.y <= height - box.height + 1e-9 for box in boxes)
    for a, b in itertools.combinations(boxes + [lane for link in links for lane in link.lanes], 2):
        assert a.x != b.x or a.y + a.height < b.y or b.y + b.height < a.y
    for link in links:
        assert link.feedback or link.source.x < link.target.x
        points = route(link)
        for (x0, _), (x1, _) in zip(
            points[::2], points[1::2], strict=True
        ):  # the curves stay between columns
            assert not any(min(x0, x1) < box.x + 50 < max(x0, x1) for box in boxes)
