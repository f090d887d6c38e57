import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.fft import fftn, ifftn, ifftshift


def dense_solution(count, frequencies, U, beta, density):
    """The fixed point on arrays in the order of the FFT, with the same cyclic sums."""
    k = 2 * np.pi * np.arange(count) / count
    nu = ifftshift(2 * np.arange(-frequencies // 2, frequencies // 2) + 1) * np.pi / beta
    bare = 1j * nu + 2 * np.cos(k)[:, None, None] + 2 * np.cos(k)[:, None]
    sigma, mu = 0, 0.0
    for _ in range(60):
        G = 1 / (bare + mu - sigma)
        chi = fftn(G) * ifftn(G) * frequencies / beta  # Transformed, as is the next product.
        sigma = (sigma - U**2 * ifftn(chi * fftn(G)) / (count**2 * beta)) / 2
        local = G.mean(axis=(0, 1)).real
        beyond = local[frequencies // 2] * frequencies  # The sum of a tail in 1 / nu^2.
        mu += 2 * (density - 1 - 2 * (local.sum() + beyond) / beta)
    return sigma, mu


@pytest.mark.slow
def test_the_self_consistent_loop_against_dense_arrays():
    pytest.importorskip("matplotlib")
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "hubbard.py")
    model = {"U": 2.0, "beta": 2.0, "density": 0.8}
    loop = example["iterations"](example["lattice"](2, 8), mixing=0.9, rtol=1e-6, **model)
    _, sigma, mu, density, change = next(itertools.islice(loop, 6, None))
    exact_sigma, exact_mu = dense_solution(4, 256, **model)
    assert change < 1e-4 and density == pytest.approx(0.8, abs=1e-4)
    assert mu == pytest.approx(exact_mu, abs=1e-4)
    assert ifftshift(sigma.to_dense(), -1) == pytest.approx(exact_sigma, abs=2e-5)
