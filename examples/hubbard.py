"""Self-consistent second-order perturbation theory for the square-lattice Hubbard model.

At a fixed density, the Hartree term only shifts the chemical potential mu. With V momenta,

    G(k, n) = 1 / (i nu_n + mu + 2 cos kx + 2 cos ky - Sigma(k, n)),
    Sigma(k, n) = -U^2 sum over q, m of chi(q, m) G(k - q, n - m) / (V beta),

where chi is the bubble of G. Each iteration mixes the new Sigma with the old one, and takes one
Newton step for mu.
"""

import argparse
import math

import matplotlib.pyplot as plt
import numpy as np

import patchtt as ptt


def lattice(momentum_bits, frequency_bits):
    half = 2 ** (frequency_bits - 1)
    axes = {"kx": (0, 2 * np.pi), "ky": (0, 2 * np.pi), "n": range(-half, half)}
    return ptt.Grid(axes, bits=momentum_bits, layout=["n", ("kx", "ky")])


def dyson(grid, sigma, mu, beta, rtol):
    def green(kx, ky, n, sigma=0):
        return 1 / (1j * (2 * n + 1) * np.pi / beta + mu + 2 * np.cos(kx) + 2 * np.cos(ky) - sigma)

    if sigma is None:
        return ptt.interpolate(green, grid, rtol=rtol)
    coordinates = [ptt.coordinate(grid, name) for name in grid.names]
    return ptt.elementwise(green, *coordinates, sigma, rtol=rtol)


def occupation(G, beta):
    """For one spin, it is 1 + G(tau = 0+)."""
    return 1 + ptt.physics.to_imaginary_time(G, beta=beta).isel(tau=0).real


def bubble(G, beta, rtol):
    return ptt.physics.matsubara_bubble(G, beta=beta, rtol=rtol)


def self_energy(G, chi, U, beta, rtol):
    return ptt.convolve(G, chi, rtol=rtol) * (-(U**2) / (math.prod(G.shape[:2]) * beta))


def mix(old, new, mixing, rtol):
    """The next self-energy, and the relative distance between the two."""
    if old is None:
        return new, 1.0
    change = ptt.add(new, -old, rtol=0.1, pointwise=False).norm() / new.norm()
    return ptt.add(mixing * new, (1 - mixing) * old, rtol=rtol), change


def iterations(grid, *, U, beta, density, mixing, rtol):
    """Yield G, the next Sigma, the mu and the density of G, and the change of Sigma."""
    sigma, mu = None, 0.0
    while True:
        G = dyson(grid, sigma, mu, beta, rtol / 10)
        found = 2 * occupation(G.mean("kx", "ky"), beta)
        chi = bubble(G, beta, rtol)
        sigma, change = mix(sigma, self_energy(G, chi, U, beta, rtol), mixing, rtol)
        yield G, sigma, mu, found, change
        mu += (density - found) / (-2 * chi(0, 0, 0).real)  # That is the slope of the density.


def draw(G, sigma, beta, path):
    k = np.linspace(0, 2 * np.pi, 257)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
    figure.colorbar(left.pcolormesh(k, k, -sigma(k, k[:, None], 0).imag))
    left.set(xlabel="$k_x$", ylabel="$k_y$", title=r"$-\mathrm{Im}\,\Sigma(k, i\nu_0)$", aspect=1)
    right.plot(k, occupation(G.sel(ky=0), beta)(k))
    right.set(xlabel="$k_x$", title="The momentum distribution at $k_y = 0$")
    figure.savefig(path)
    print("drew", path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--U", type=float, default=3.0, help="the interaction")
    parser.add_argument("--beta", type=float, default=5.0, help="the inverse temperature")
    parser.add_argument("--density", type=float, default=0.8, help="electrons per site")
    parser.add_argument("--bits", type=int, nargs=2, default=(6, 12), help="of kx and ky, and of n")
    parser.add_argument("--mixing", type=float, default=0.8, help="the new self-energy's weight")
    parser.add_argument("--rtol", type=float, default=1e-4, help="the loop ends at ten times this")
    parser.add_argument("--picture", default="hubbard.png", help="the file to draw in")
    options = vars(parser.parse_args())
    grid, picture = lattice(*options.pop("bits")), options.pop("picture")
    for count, (G, sigma, mu, found, change) in enumerate(iterations(grid, **options), 1):
        print(f"{count:2}: mu = {mu:.5f}, density {found:.5f}, Sigma changes by {change:.1e}")
        if max(change, abs(found - options["density"])) < 10 * options["rtol"]:
            return draw(G, sigma, options["beta"], picture)
        if count == 50:
            raise SystemExit("no convergence: try a lower --mixing")


if __name__ == "__main__":
    main()
