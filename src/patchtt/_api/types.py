"""Types of the public calls.

A union with `Any` lets an editor follow the usual case and still accepts the others: an array of
torch or jax, or the number that is left of a collection once its last variable is gone.
"""

from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator, MatrixProductState
else:  # quimb is imported only when it is needed.
    MatrixProductOperator = MatrixProductState = Any

__all__ = ["Entries", "MatrixProductOperator", "MatrixProductState", "Scalar", "Train", "Workers"]

Scalar: TypeAlias = np.inexact[Any] | Any
Entries: TypeAlias = NDArray[np.inexact[Any]] | Any
Train: TypeAlias = MatrixProductState | MatrixProductOperator
#: A number of local workers, an executor, or a Dask client.
Workers: TypeAlias = int | Executor | Any | None
