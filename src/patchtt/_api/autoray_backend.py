"""Collections as a backend of autoray, whose functions are numpy's.

numpy hands each call to the collection by its protocols (methods/numpy_calls.py). The backend has a
name of its own, so that neither we nor quimb take a collection for a numpy array.
"""

from functools import partial

import autoray as ar
from autoray.autoray import register_module_alias

_NAME = "patchtt"
# For these, autoray does not simply call the function of that name in numpy.
_ADAPTED = ("to_numpy", "complex", "linalg.svd", "linalg.expm")


def register(cls: type) -> None:
    """Make `autoray.do` work on the instances of the collection's class."""
    ar.register_backend(cls, _NAME)
    register_module_alias(f"{_NAME}.scipy", "scipy")  # The first alias that matches is used.
    register_module_alias(_NAME, "numpy")
    for function in _ADAPTED:
        ar.register_function(_NAME, function, partial(ar.do, function, like="numpy"))
