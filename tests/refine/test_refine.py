import pytest
from helpers import digit_grid

from patchtt._grid.projector import Projector, split, volume_fraction
from patchtt._grid.split_order import next_digits, parse_order
from patchtt._refine.loop import SizeLimits, TooLarge, refine
from patchtt._refine.schedule import Execution, Outcome, Task

GRID = digit_grid({"x": range(8), "y": range(9)})


def splits(order):
    projector, steps = Projector(), []
    while digits := next_digits(parse_order(order, GRID), GRID, projector):
        steps.append("".join(f"{name}{k}" for name, k in digits))
        projector = split(GRID, projector, digits)[0]
    return " ".join(steps)


@pytest.mark.parametrize(
    ("order", "expected"),
    [
        ("sequential", "x0y0 x1y1 x2"),
        ([2, 0], "x2 x0y0 x1y1"),
        (range(2, -1, -1), "x2 x1y1 x0y0"),
        (["y"], "y0 y1 x0 x1 x2"),
        ([("x", 1), 1], "x1 y1 x0y0 x2"),
    ],
)
def test_orders(order, expected):
    assert splits(order) == expected


def split_the_corner(task):
    digits = next_digits(parse_order("sequential", GRID), GRID, task.projector)
    if any(task.projector.values()) or not digits:
        return Outcome(report=volume_fraction(GRID, task.projector))
    children = [Task(child, None) for child in split(GRID, task.projector, digits)]
    return Outcome(report=0, children=children, params=100)


def test_the_finished_regions_cover_the_grid():
    root, limits = Task(Projector(), None), SizeLimits(10**6, 10**6)
    notes = []
    refine(GRID, [root], split_the_corner, lambda o: notes.append(o.report), limits, Execution())
    assert len(notes) == 1 + 6 + 6 + 2
    assert sum(notes) == pytest.approx(1)


@pytest.mark.parametrize(("limits", "name"), [((99, 99), "max_params"), ((999, 5), "max_patches")])
def test_open_regions_count_towards_the_limits(limits, name):
    root = Task(Projector(), None)
    with pytest.raises(TooLarge, match=name):
        refine(GRID, [root], split_the_corner, lambda o: None, SizeLimits(*limits), Execution())
