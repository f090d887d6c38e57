"""A variable whose points are listed one by one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .kinds import Nodes, trapezoid_weights
from .variable import Lattice, Variable, radices_for


@dataclass(frozen=True)
class Listed(Variable):
    nodes: Nodes

    def __str__(self) -> str:
        return repr(self.nodes)

    @property
    def axis(self) -> Nodes:
        return self.nodes

    @property
    def has_equal_weights(self) -> bool:
        return False

    def lattice(self, purpose: str) -> Lattice:
        raise ValueError(
            f"{purpose} needs evenly spaced points, but {self.name!r} is on Nodes. To go by "
            f"their positions, use relabel({self.name}=range({self.length})) first"
        )

    def sliced(self, positions: range) -> "Listed":
        """Weights stay with their points, unless they were the trapezoid rule's."""
        if positions.step < 0 and len(positions) > 1:
            raise ValueError(f"the coordinates of {self.name!r} cannot descend: use flip")
        x, w = self.nodes.points, self.nodes.weights
        is_default = np.array_equal(w, trapezoid_weights(x))
        nodes = Nodes(x[positions], None if is_default else w[positions])
        return Listed(self.name, radices_for(self.name, len(positions)), nodes)

    def coordinate_at(self, position: Any) -> float:
        return float(np.interp(float(position), np.arange(-1, self.length + 1), self._extended))

    @property
    def _extended(self) -> NDArray[np.float64]:
        """With one more gap at each end, within which the bounds of a Gauss rule lie."""
        return np.pad(self.nodes.points, 1, "reflect", reflect_type="odd")

    def coordinates(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[Any]:
        return self.nodes.points[(rows[0, :, None] + columns[0]).ravel()]

    def nearest(self, coordinates: NDArray[Any]) -> list[NDArray[np.int64]]:
        x, points = self._real(coordinates, "coordinate").astype(float), self.nodes.points
        low, high = self._extended[[0, -1]]
        slack = 2.0**-23 * max(abs(low), abs(high)) * (self.length == 1)
        outside = (x < low - slack) | (x > high + slack)
        self._reject(x, outside, "coordinate", f"is out of range of {self}")
        return [np.searchsorted(points[:-1] + np.diff(points) / 2, x)]
