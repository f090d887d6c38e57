"""`PatchCollection`, the public face of a `PatchedTT`. Its methods are in methods/, by topic."""

from collections.abc import Iterable
from dataclasses import replace

from .._grid.grid import Grid, checked_grid
from .._ops import quimb_objects
from .._patches.patched_tt import on_host
from .._quimb import convert
from . import options
from .methods.arithmetic import Arithmetic
from .methods.calculus import Calculus
from .methods.export import Export
from .methods.numpy_calls import NumpyCalls
from .methods.pictures import Pictures
from .methods.reading import Reading
from .methods.rearranging import Rearranging
from .options import Train


class PatchCollection(Reading, Arithmetic, Rearranging, Calculus, Export, Pictures, NumpyCalls):
    """A function on a grid, stored as disjoint patches and zero where no patch lies.

    A collection is immutable. Iterating over it yields each patch as a quimb MPS or MPO of full
    length that is zero outside its region, with a tag such as ``"PATCH:x[0]=1"`` per fixed digit.

    ``+``, ``-``, ``*``, ``/`` and ``**`` work point by point, with numbers, with collections and
    with a quimb object on the right. Variables are matched by name, and one that only one operand
    has broadcasts. ``@`` sums over all shared variables. Each keeps the looser `rtol` of the
    operands: at every point if either is `pointwise`, and otherwise in the Frobenius norm.

    numpy's ufuncs, `abs` and ``2**F`` give collections too. `numpy.sum`, `numpy.max`, `numpy.roll`
    and their like call the methods. Any other function of numpy gets the dense array, if that has
    at most 2**27 points.

    Parameters
    ----------
    patches : iterable of MatrixProductState or MatrixProductOperator
        Tagged patches, such as iteration yields. They are copied. They must not overlap, and
        each must be zero outside the region that its tags describe.
    grid : Grid
        The grid of the patches.
    pointwise : bool
        Whether operations are to keep narrow features, as those of an interpolated function.
    """

    def __init__(self, patches: Iterable[Train], grid: Grid, *, pointwise: bool = False) -> None:
        patches = [patches] if convert.is_train(patches) else patches
        tt = quimb_objects.from_tagged(patches, checked_grid(grid))
        self._tt = replace(on_host(tt), pointwise=options.flag(pointwise))
