"""The kernels for the products of one region: one file, and one line below, for each."""

from .cross import Cross
from .dense import Dense
from .exact import Exact
from .ladder import Ladder
from .pivoted import Pivoted
from .protocol import Kernel
from .sketch import Sketch

#: Of kernels that cost the same, the first is taken.
KERNELS: dict[str, Kernel] = {
    "sketch": Sketch(),
    "exact": Exact(),
    "dense": Dense(),
    "cross": Cross(),
    "ladder": Ladder(),
    "pivoted": Pivoted(),
}
