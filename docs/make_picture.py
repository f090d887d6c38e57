"""Draw the README's picture: python docs/make_picture.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import patchtt as ptt

grid = ptt.Grid({"kx": (-np.pi, np.pi), "ky": (-np.pi, np.pi)}, bits=15)
G = ptt.interpolate(
    lambda kx, ky: 1 / (1 + 2 * np.cos(kx) + 2 * np.cos(ky) + 0.05j), grid, rtol=1e-5, max_bond=24
)
figure, (left, right) = plt.subplots(1, 2, figsize=(8.4, 3.4), dpi=90, layout="constrained")
G.plot(outlines=True, ax=left)
G.plot_patches(ax=right)
figure.savefig(Path(__file__).with_name("patches.png"), metadata={"Software": None})
