"""A transform as it is drawn: on signed frequencies, and as far as they matter."""

from collections.abc import Mapping, Sequence

from ..._grid.codes import coding_of
from ..._patches.patched_tt import PatchedTT, values_at
from ..exact import in_numpy, relabel
from ..extremes import feature_points
from ..shifts import roll

# A window holds the values above this share of the largest, with a margin, and so many at least.
_VISIBLE, _MARGIN, _FEWEST = 1e-2, 2, 8
_CROWDED = 16


def centred(
    source: PatchedTT, names: Sequence[str]
) -> tuple[PatchedTT, dict[str, tuple[int, int]]]:
    """With frequency 0 in the middle, and a window for each variable."""
    lengths = {name: source.grid.variables[name].length for name in names}
    plain = roll(in_numpy(source), {name: length // 2 for name, length in lengths.items()})
    axes = {name: range(-(n // 2), n - n // 2) for name, n in lengths.items()}
    codes = feature_points(plain)
    moduli = abs(values_at(plain, codes, codes.shape[1:]))
    positions = coding_of(plain.grid).positions(codes[:, moduli >= _VISIBLE * moduli.max()])
    windows = {}
    for name, axis in axes.items():
        own = positions[plain.grid.names.index(name)]
        reach = max(_MARGIN * int(abs(own + axis.start).max()), _FEWEST)
        windows[name] = max(-reach, axis[0]), min(reach, axis[-1])
    return relabel(plain, axes), windows


def is_crowded(source: PatchedTT, windows: Mapping[str, tuple[int, int]]) -> bool:
    """Whether the windows are a small part of their axes."""
    return all(
        _CROWDED * (b - a) < source.grid.variables[name].length for name, (a, b) in windows.items()
    )
