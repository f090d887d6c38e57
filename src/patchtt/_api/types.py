"""Types of the public calls.

A union with `Any` lets an editor follow the usual case and still accepts the others: an array of
torch or jax, or the number that is left of a collection once its last variable is gone.
"""

from concurrent.futures import Executor
from typing import Any, TypeAlias

import numpy as np
import quimb.tensor as qtn
from numpy.typing import NDArray

Scalar: TypeAlias = np.inexact[Any] | Any
Entries: TypeAlias = NDArray[np.inexact[Any]] | Any
Train: TypeAlias = qtn.MatrixProductState | qtn.MatrixProductOperator
#: A number of local workers, an executor, or a Dask client.
Workers: TypeAlias = int | Executor | Any | None
