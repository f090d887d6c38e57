"""Programs written against a release keep working. Names and parameters may only be added."""

import json

import pytest
from released_calls import FOLDER, FOLDER_B7E35FD, parameters, public_objects


def breaks(then, now):
    """The parameters that would make an earlier call fail, or mean something else."""
    positional = [p for p in then if "KEYWORD_ONLY" not in p and "VAR_KEYWORD" not in p]
    moved = [p for k, p in enumerate(positional) if now[k : k + 1] != [p]]
    required = [p for p in now if p not in then and len(p.split()) == 2 and " VAR_" not in p]
    return [*moved, *(p for p in then if p not in now), *required]


@pytest.mark.parametrize("folder", [FOLDER, FOLDER_B7E35FD], ids=["8aedfa4", "b7e35fd"])
def test_every_released_name_and_parameter_is_in_its_place(folder):
    released, objects = json.loads((folder / "surface.json").read_text()), public_objects()
    assert [name for name in released if name not in objects] == []
    for name, then in released.items():
        now = parameters(objects[name])
        assert (now is None) == (then is None), name
        assert not breaks(then or [], now or []), name


@pytest.mark.parametrize(
    ("changed", "is_break"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, False),
        (lambda a, b=1, e=0, *, c=2: 0, False),
        (lambda a, e=0, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, *, c=5: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
        (lambda z, b=1, *, c=2: 0, True),
    ],
)
def test_what_counts_as_a_break(changed, is_break):
    assert bool(breaks(parameters(lambda a, b=1, *, c=2: 0), parameters(changed))) == is_break
