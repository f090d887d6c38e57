"""A transform as it is plotted: on signed frequencies, and as far out as they matter."""

from collections.abc import Mapping, Sequence

from ..._grid.codes import coding_of
from ..._patches.patched_tt import PatchedTT, values_at
from ..exact import in_numpy, relabel
from ..extremes import feature_points
from ..shifts import roll

_VISIBLE = 1e-2  # A plot does not show values below this fraction of the largest.
_MIN_REACH = 8  # A window has at least this many frequencies of each sign.
_MIN_ZOOM = 16  # A window that magnifies less is not worth leaving the whole axis for.


def centred(
    source: PatchedTT, names: Sequence[str]
) -> tuple[PatchedTT, dict[str, tuple[int, int]]]:
    """The transform with frequency 0 in the middle of the variables `names`, and their windows.

    A window is a first and a last frequency. It reaches twice as far as the visible values do.
    """
    lengths = {name: source.grid.variables[name].length for name in names}
    rolled = roll(in_numpy(source), {name: length // 2 for name, length in lengths.items()})
    axes = {name: range(-(n // 2), n - n // 2) for name, n in lengths.items()}
    codes = feature_points(rolled)
    moduli = abs(values_at(rolled, codes, codes.shape[1:]))
    positions = coding_of(rolled.grid).positions(codes[:, moduli >= _VISIBLE * moduli.max()])
    windows = {}
    for name, axis in axes.items():
        frequencies = positions[rolled.grid.names.index(name)] + axis.start
        reach = max(2 * int(abs(frequencies).max()), _MIN_REACH)
        windows[name] = max(-reach, axis[0]), min(reach, axis[-1])
    return relabel(rolled, axes), windows


def is_crowded(source: PatchedTT, windows: Mapping[str, tuple[int, int]]) -> bool:
    """Whether the windows are a small part of their axes."""
    variables = source.grid.variables
    return all(_MIN_ZOOM * (b - a) < variables[name].length for name, (a, b) in windows.items())
