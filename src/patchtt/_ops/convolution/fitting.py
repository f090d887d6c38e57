"""The bases of the two operands of the band route, fitted to samples and validated on means.

A basis comes from an operand's samples on a coarse grid, for all n. An error in one coefficient of
an operand counts as much as that coefficient of the other is large, which gives the weights. Too
few samples can miss a thin feature, such as the Fermi surface at a low temperature. So the basis
must also give the operand's means over cells, to which it was not fitted. If it does not, it is
fitted again to more samples and with a tighter tolerance.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._util.routes import RouteDeclined
from .bands import Shape, on_band
from .basis import SKETCH_COLUMNS, Basis, basis_of_terms, overlaps
from .slices import Operand, plane_waves

_WAVES = 8  # The coefficients at so many random frequencies in n give a 2-norm over n.
_RESIDUAL_SHARE = 0.15  # Of the tolerance, relative to the terms of the result, which may cancel.
_DIGIT_SHARES = (0.01, 0.004, 0.002, 0.001)  # Of the tolerance, for each digit, in each attempt.
_MAX_SAMPLES = 2**15  # The sketch of more would take too much memory.


def fitted_bases(f: Operand, g: Operand, bands: Sequence[Shape], rtol: float) -> list[Basis]:
    """The bases of `f` and `g` for a convolution within `rtol`, from the first of some `bands`."""
    rng = np.random.default_rng(0)
    first, second = (_Means(operand, bands[0], rng) for operand in (f, g))
    return [_fitted_basis(a, b, bands, rtol, rng) for a, b in ((first, second), (second, first))]


class _Means:
    """The spectrum of an `operand` on a small `band`, for all n."""

    def __init__(self, operand: Operand, band: Shape, rng: np.random.Generator) -> None:
        self.operand, self._band, self._terms = operand, band, operand.mean_terms(band)
        self._waves = []
        if name := operand.roles.leading:
            t = [int(operand.length(name) * u) for u in rng.random(_WAVES)]
            self._waves = list(plane_waves(operand.source.grid, name, t).values())
        self._coefficients = self._sums(self._waves, _WAVES)
        #: The 2-norm over n and the components, at each frequency.
        self.amplitudes = self._norms(self._coefficients)

    def _sums(self, factors: Sequence[NDArray[Any]], count: int) -> Any:
        return sum(overlaps(cores, factors, count) @ columns for cores, columns in self._terms)

    def _norms(self, coefficients: NDArray[Any]) -> NDArray[np.float64]:
        return np.linalg.norm(coefficients.reshape(-1, *self._band), axis=0) / math.sqrt(_WAVES)

    def residuals(self, basis: Basis) -> NDArray[np.float64]:
        """The `amplitudes` of the error of the interpolation in a `basis`."""
        digits = zip(basis.radices, zip(*basis.nodes, strict=True), strict=True)
        at_nodes = self._sums([np.eye(radix)[:, values] for radix, values in digits], len(basis))
        interpolated = overlaps(basis.cores, self._waves, _WAVES) @ at_nodes
        return self._norms(self._coefficients - interpolated)


def _fitted_basis(
    means: _Means, other: _Means, bands: Sequence[Shape], rtol: float, rng: np.random.Generator
) -> Basis:
    """The first basis that holds the `means`, or else the last. The route's check then decides."""
    operand, band = means.operand, bands[0]
    allowed = _RESIDUAL_SHARE * rtol * (means.amplitudes * other.amplitudes).sum()
    larger = (b for b in bands[1:] if math.prod((*operand.components, *b)) <= _MAX_SAMPLES)
    for share in _DIGIT_SHARES:
        # The frequencies that samples alias count by the root mean square of the other's spectrum.
        floor = np.sqrt(np.mean(other.amplitudes**2))
        weights = np.hypot(on_band([other.amplitudes], band)[0].real, floor)
        terms = operand.sampled_terms(band, _mixer(weights, operand.components, rng), rng)
        if not terms:
            raise RouteDeclined("an operand vanishes on the coarse grid")
        basis = basis_of_terms(terms, share * rtol)
        if (means.residuals(basis) * other.amplitudes).sum() <= allowed:
            break
        band = next(larger, band)
    return basis


def _mixer(
    weights: NDArray[np.float64], components: Shape, rng: np.random.Generator
) -> NDArray[Any]:
    """A matrix that takes samples to random sums of their spectrum, with `weights` and without.

    Its axes are (flat sample, column), with the two sets of columns that `basis_of_terms` takes.
    """
    signs = rng.choice([-1.0, 1.0], (*components, *weights.shape, SKETCH_COLUMNS))
    both = np.concatenate([signs * scipy.fft.ifftshift(weights)[..., None], signs], axis=-1)
    axes = range(len(components), both.ndim - 1)
    mixer = scipy.fft.fftn(both, axes=axes, norm="forward").reshape(-1, 2 * SKETCH_COLUMNS)
    return mixer / math.sqrt(SKETCH_COLUMNS)
