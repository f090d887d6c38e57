"""A walk along a feature that a train lacks, from tile to tile of its errors."""

import numpy as np

from .._grid.codes import Codes
from .._train.cores import Cores
from .sampler import Sampler
from .search import Errors, measured, merged
from .tiles import LARGEST_TILE, Tiles, first_site

# A flood ends after so many steps, and goes on from so many tiles in each.
_FLOOD_STEPS, _FRONT = 256, 32
_LEAPS = 4
# Errors run far if, from one of so many starts, they pass so many tiles before they fade by this.
_STARTS, _FAR, _FADING = 6, 16, 1000


def flood(
    sampler: Sampler, cores: Cores, start: Errors, bar: float, most: int, rng: np.random.Generator
) -> Errors:
    """From errors above the bar, up to `most` tiles along the feature that the train lacks."""
    tiles = _as_wide(sampler, cores, start.worst(1).samples.codes, bar)
    return _flood(tiles, start, bar, most, rng) if tiles else start


def _flood(tiles: Tiles, start: Errors, bar: float, most: int, rng: np.random.Generator) -> Errors:
    found, seen = [start], set[bytes]()
    new = tiles.of(start.samples.codes[:, start.sizes > bar])
    wrong = waiting = new[:, :0]
    for _ in range(_FLOOD_STEPS):
        if (new := _unseen(new, seen)).size:
            found.append(tiles.worst(new).above(bar))
            wrong, waiting = (np.hstack([own, found[-1].samples.codes]) for own in (wrong, waiting))
        if not waiting.size or wrong.shape[1] > most:
            break
        front, waiting = waiting[:, -_FRONT:], waiting[:, :-_FRONT]
        leaps = _leaps(front, wrong, rng)
        new = np.hstack([tiles.beside(tiles.of(front), None, rng)[0], tiles.place(leaps)[0]])
    return merged(found)


def _leaps(front: Codes, wrong: Codes, rng: np.random.Generator) -> Codes:
    """Mirror earlier points, of all ages, in the newest. On a straight line the strides double."""
    count = wrong.shape[1]
    ages = (count ** rng.random(_LEAPS * front.shape[1])).astype(int)
    return 2 * np.tile(front, _LEAPS) - wrong[:, count - ages]


def _as_wide(sampler: Sampler, cores: Cores, point: Codes, bar: float) -> Tiles | None:
    """The finest tiles that the error at a point does not fill."""
    stop = len(cores)
    while first_site(sampler.chain.dims, stop):
        tiles = Tiles(sampler, cores, stop, point)
        if tiles.points.shape[1] > LARGEST_TILE:
            break
        if (tiles.errors(tiles.of(point)) > bar).mean() < 0.5:
            return tiles
        stop = (stop + tiles.cut) // 2
    return None


def _unseen(tiles: Codes, seen: set[bytes]) -> Codes:
    keys = {row.tobytes(): number for number, row in enumerate(np.ascontiguousarray(tiles.T))}
    new = [number for key, number in keys.items() if key not in seen]
    seen.update(keys)
    return tiles[:, new]


def runs_far(sampler: Sampler, cores: Cores, errors: Errors, rng: np.random.Generator) -> bool:
    """Whether the errors at some points go on for many times their width, as along a line."""
    chain = sampler.chain
    for start in errors.apart(chain, _STARTS).T[:, :, None]:
        here = measured(chain, cores, sampler.points(chain.codes(start)))
        bar = here.largest / _FADING
        if tiles := _as_wide(sampler, cores, here.samples.codes, bar):
            found = _flood(tiles, here, bar, _FAR**2, rng).samples.codes
            if tiles.distances(found, here.samples.codes).max() > _FAR:
                return True
    return False
