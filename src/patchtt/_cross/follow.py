"""The check that follows a thin feature through a train, and a step past where the train ends it.

Along a line, a rare kind of cell may never be sampled. The train is then wrong in it and exactly
right elsewhere. But a line is connected, so the wrong part holds or touches one that the train has.
"""

import math
from typing import NamedTuple

import numpy as np

from .._grid.chain import Chain
from .._grid.codes import Codes, all_pairs, distinct
from .._train.cores import Cores, num_params
from .sampler import Sampler
from .search import Errors
from .splice import spliced
from .tiles import LARGEST_TILE, Tiles, directions_in, first_site
from .trace import along, orthonormal, to_faces

# The points of the traced tiles follow the train's entries: a longer curve needs more of both.
_POINTS_PER_PARAM, _FEWEST_POINTS, _MOST_POINTS = 4, 2**16, 2**19
# Descents to faces, for each tile whose neighbours are all checked.
_ENDS = 8
_MOST_LEAVING_POINTS = 2**13
# The points of a spliced block, and the most for two sites where the trace was only a sample.
_SPLICED, _MOST_SPLICED = 2**15, 2**20
# An expensive function gets so many times fewer points.
_THRIFT = 4


class Followed(NamedTuple):
    errors: list[Errors]
    #: Points of the whole grid where features enter other regions.
    across: Codes


def can_follow(chain: Chain) -> bool:
    cut = first_site(chain.dims, len(chain.dims))
    return cut > 0 and math.prod(chain.dims[cut:]) <= LARGEST_TILE


def has_lines(chain: Chain) -> bool:
    """In one variable a feature is a point, which leads nowhere."""
    return sum(length > 1 for length in chain.grid.shape) > 1


def thrift_of(sampler: Sampler) -> int:
    return _THRIFT if sampler.function.memory else 1


def follow(sampler: Sampler, cores: Cores, rng: np.random.Generator, *, check: bool) -> Followed:
    """Compare on the tiles along the train's features, and on their neighbours."""
    chain, tiles = sampler.chain, Tiles(sampler, cores, len(cores), 0 * sampler.origin)
    size, basis = tiles.points.shape[1], orthonormal(cores[: tiles.cut])
    thrift = thrift_of(sampler)
    points = np.clip(_POINTS_PER_PARAM * num_params(cores), _FEWEST_POINTS, _MOST_POINTS)
    count = int(points) // (size * thrift) + 1
    traced, complete = along(chain, basis, count, rng)
    traced = around = tiles.named(traced)
    past = leaving = ends = traced[:, :0]
    # In one variable, a kink drops off the trace at the scale where it fades below the tolerance.
    complete = complete and has_lines(chain)
    if not complete:  # The neighbours that matter most are those where features leave a cell.
        few = count // directions_in(len(chain.grid.names)) + 1
        prefixes, exits = to_faces(chain, basis, _ENDS * few, rng)
        ends, around = tiles.named(prefixes), rng.permutation(traced, axis=1)[:, :few]
        past, leaving = tiles.beside(ends, exits, rng)
    near, nearly = tiles.beside(around, None, rng)
    leaving = np.hstack([rng.permutation(own, axis=1) for own in (leaving, nearly)])
    leaving = leaving[:, distinct(leaving)[: _MOST_LEAVING_POINTS // size + 1]]
    own = np.hstack([traced, near, ends, past])
    across = all_pairs(leaving, tiles.points)
    if not check:
        return Followed([], across)
    parts = [tiles.worst(own[:, distinct(own)])] if own.size else []
    joints = spliced(sampler, cores, _SPLICED // thrift, _MOST_SPLICED * (not complete) // thrift)
    return Followed([*parts, joints] if joints else parts, across)
