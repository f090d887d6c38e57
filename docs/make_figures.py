"""Draw the figures of the manual: python docs/make_figures.py [FOLDER]"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Circle, Rectangle

import patchtt as ptt

BLUE, ORANGE, GREY = "#9ecae9", "#ffbf79", "#e4e4e4"
WIDTH = 8.4  # In inches. At the resolution below, a figure fills the site's column.
DPI = 110


def canvas(height, widths):
    """A row of axes with the given relative widths."""
    return plt.subplots(1, len(widths), figsize=(WIDTH, height), width_ratios=widths)[1]


def blank(ax, xlim, ylim):
    """Prepare axes for a diagram."""
    ax.set(xlim=xlim, ylim=ylim, aspect="equal")
    ax.set_axis_off()


def label(ax, x, y, text, **style):
    ax.text(x, y, text, **{"ha": "center", "va": "center", **style})


def chain(ax, y, sites, colours, spacing=1.0):
    """Draw a train at the height y. Each site is a list of the labels of its legs."""
    ax.plot([0, spacing * (len(sites) - 1)], [y, y], color="black", zorder=1)
    for number, (legs, colour) in enumerate(zip(sites, colours, strict=True)):
        x = spacing * number
        ax.add_patch(Circle((x, y), 0.26, facecolor=colour, edgecolor="black", zorder=2))
        for leg, text in enumerate(legs):
            end = x + 0.55 * (leg - (len(legs) - 1) / 2)
            ax.plot([x, end], [y, y - 0.5], color="black", linewidth=1, zorder=1)
            label(ax, end, y - 0.72, text)


def digits():
    left, right = canvas(2.9, [1, 1.15])
    blank(left, (-2, 8.3), (-2.2, 4.1))
    position = 5
    for digit in range(3):
        width, y = 2 ** (2 - digit), 2.7 - 1.2 * digit
        label(left, -1.1, y + 0.45, f"digit $x_{digit}$")
        for cell in range(8 // width):
            colour = ORANGE if cell == position // width else "white"
            left.add_patch(Rectangle((cell * width, y), width, 0.9, fc=colour, ec="black"))
            label(left, (cell + 0.5) * width, y + 0.42, cell % 2)
    left.plot([0, 8], [-0.3, -0.3], color="black", linewidth=1)
    left.scatter(range(8), [-0.3] * 8, c=[ORANGE if m == position else "black" for m in range(8)])
    label(left, 0, -0.9, "0")
    label(left, 8, -0.9, "1")
    label(left, position, -1.1, "$x = 5/8 = 0.101_2$")

    blank(right, (-2.3, 5.5), (-1, 3.7))
    xs, ys = ([f"${name}_{k}$" for k in range(3)] for name in "xy")
    pairs = list(zip(xs, ys, strict=True))
    chain(right, 3.2, pairs, [GREY] * 3, spacing=2.5)
    chain(right, 1.6, [[leg] for pair in pairs for leg in pair], [BLUE, ORANGE] * 3)
    chain(right, 0, [[leg] for leg in xs + ys], [BLUE] * 3 + [ORANGE] * 3)
    for y, name in (3.2, "fused"), (1.6, "interleaved"), (0, "serial"):
        label(right, -0.5, y, name, ha="right")


def train():
    left, right = canvas(2.7, [1, 1])
    blank(left, (-0.5, 4.5), (-1.6, 1.7))
    chain(left, 0, [[f"$x_{k}$"] for k in range(5)], [BLUE] * 5)
    label(
        left, 2, 1.3, r"$f(x) \approx M_0^{x_0} M_1^{x_1} M_2^{x_2} M_3^{x_3} M_4^{x_4}$", size=13
    )
    for k in range(5):
        label(left, k, 0, f"$M_{k}$", size=9)
    label(left, 0, 0.5, "core")
    label(left, 1.5, 0.25, "bond")
    label(left, 0.3, -1.2, "coarse")
    label(left, 3.9, -1.2, "fine")

    grid = ptt.Grid({"x": (0, 1)}, bits=30)
    functions = {
        r"$\sin(1000\,x^2)$": lambda x: np.sin(1000 * x * x),
        r"$\sin(1000\,x)$": lambda x: np.sin(1000 * x),
        r"$\exp(-x)$": lambda x: np.exp(-x),
    }
    for name, f in functions.items():
        bonds = ptt.interpolate(f, grid, max_bond=None)[0].bond_sizes()
        right.plot(range(1, 30), bonds, ".-", label=name)
    right.set(xlabel="digits to the left of the bond", ylabel="bond dimension", ylim=(0, None))
    right.legend(frameon=False)


def cross():
    x = np.linspace(0, 1, 16)
    matrix = np.cos(5 * (x[:, None] - 1.2 * x)) + np.outer(x, 2 * x - 1)  # It has rank 3.
    remainder, rows, cols = matrix, [], []
    for _ in range(3):
        i, j = np.unravel_index(abs(remainder).argmax(), matrix.shape)
        remainder = remainder - np.outer(remainder[:, j], remainder[i]) / remainder[i, j]
        rows.append(i)
        cols.append(j)
    sampled = np.full(matrix.shape, np.nan)
    sampled[rows], sampled[:, cols] = matrix[rows], matrix[:, cols]
    rebuilt = matrix[:, cols] @ np.linalg.solve(matrix[np.ix_(rows, cols)], matrix[rows])

    panels = {
        "A, of rank 3": matrix,
        "rows I, columns J, pivots": sampled,
        "A[:, J] A[I, J]$^{-1}$ A[I, :]": rebuilt,
    }
    axes = canvas(3.2, [1, 1, 1])
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        ax.imshow(values, vmin=matrix.min(), vmax=matrix.max())
        ax.set(title=title, xticks=[], yticks=[], xlabel="right digits", ylabel="left digits")
    axes[1].scatter(cols, rows, s=45, color="white", edgecolor="red", linewidth=2, clip_on=False)


def patch():
    left, right = canvas(2.7, [1, 2.2])
    left.add_patch(Rectangle((0.5, 0), 0.5, 0.5, facecolor=GREY, edgecolor="black"))
    left.add_patch(Rectangle((0.5, 0.25), 0.25, 0.25, facecolor=BLUE, edgecolor="black"))
    label(left, 0.75, 0.1, "$x_0 y_0$ = 1 0")
    left.annotate("$x_1 y_1$ = 0 1", (0.62, 0.38), (0.1, 0.72), arrowprops={"arrowstyle": "->"})
    ticks = [0, 0.5, 1]
    left.set(xlabel="x", ylabel="y", xticks=ticks, yticks=ticks, aspect="equal")

    blank(right, (-0.7, 6.3), (-1.3, 1.3))
    free = [[f"$x_{k}$", f"$y_{k}$"] for k in range(2, 5)]
    chain(right, 0, [["1", "0"], ["0", "1"], *free], [GREY] * 2 + [BLUE] * 3, spacing=1.4)
    label(right, 0.7, 0.75, "the projector\nfixes these digits")
    label(right, 4.2, 0.75, "a train holds the function\non the blue square")


def tree():
    def ring(x, y):
        return 1 / (1 + ((np.hypot(x, y) - 0.4) / 0.02) ** 2)

    F = ptt.interpolate(ring, ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=10), rtol=1e-4, max_bond=24)
    left, right = canvas(3.1, [1, 1.6])
    F.plot(outlines=True, cmap="Oranges", ax=left)
    F.plot_patches(tree=True, ax=right)


def patches():
    def green(kx, ky):
        return 1 / (1 + 2 * np.cos(kx) + 2 * np.cos(ky) + 0.05j)

    grid = ptt.Grid({"kx": (-np.pi, np.pi), "ky": (-np.pi, np.pi)}, bits=15)
    G = ptt.interpolate(green, grid, rtol=1e-5, max_bond=24)
    left, right = canvas(3.3, [1, 1])
    G.plot(outlines=True, cmap="RdBu_r", ax=left)
    G.plot_patches(ax=right)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name("figures")
    plt.rcParams.update({"figure.constrained_layout.use": True, "axes.titlesize": "medium"})
    for draw in digits, train, cross, patch, tree, patches:
        draw()
        plt.savefig(folder / f"{draw.__name__}.png", dpi=DPI, metadata={"Software": None})
        plt.close()
