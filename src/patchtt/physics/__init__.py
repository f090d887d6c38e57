"""The applications of Grosso et al., computed with the public interface alone."""

from ._atom import hubbard_atom
from ._bethe_salpeter import bethe_salpeter, solve_bethe_salpeter
from ._bubbles import matsubara_bubble, retarded_bubble
from ._imaginary_time import to_imaginary_time, to_matsubara

__all__ = [
    "bethe_salpeter",
    "hubbard_atom",
    "matsubara_bubble",
    "retarded_bubble",
    "solve_bethe_salpeter",
    "to_imaginary_time",
    "to_matsubara",
]
