"""Calls on grids that fit in memory, against the route of `to_dense`, numpy and `from_dense`."""

import functools

import numpy as np
import references as ref
import scipy.fft
from measure import Table, measure
from operations import dyson, green, lattice_green, zone
from scipy.special import expit

import patchtt as ptt
from patchtt import physics


def reflected(array):
    return np.roll(np.flip(array), 1, range(array.ndim))


def matsubara(G):
    chi = scipy.fft.ifftn(np.multiply(*ref.dense_matsubara_factors(G)))
    return np.fft.fftshift(chi, 2) / (G[..., 0].size * ref.BETA)


def retarded(G):
    w, step = np.linspace(-ref.WINDOW, ref.WINDOW, G.shape[2], endpoint=False, retstep=True)
    occupied = scipy.fft.fftn(-G.imag / np.pi * expit(-ref.BETA * w))
    chi = scipy.fft.ifftn(2 * (scipy.fft.fftn(G) * occupied.conj()).real)
    return np.fft.fftshift(chi, 2) * (step / G[..., 0].size)


def bethe_salpeter(*operands):
    gamma, chi0, full = (np.ascontiguousarray(np.moveaxis(array, 2, 0)) for array in operands)
    dressed = chi0.diagonal(axis1=1, axis2=2)[:, :, None] * full
    return np.moveaxis(gamma - gamma @ dressed, 0, 2)


def cases():
    """The name, the operands, our call, and the same on arrays."""
    G = ptt.interpolate(green, zone(12), rtol=1e-5)
    for name, *calls in [
        ("fft", ptt.fft, scipy.fft.fft2),
        ("fft of ky", lambda F: ptt.fft(F, "ky"), scipy.fft.fft),
        ("G * G", *[lambda F: F * F] * 2),
        ("G + conj G", *[lambda F: F + F.conj()] * 2),
        ("G @ G", lambda F: F @ F.rename(kx="ky", ky="q"), lambda a: a @ a),
        ("roll", lambda F: F.roll(kx=1234), lambda a: np.roll(a, 1234, 0)),
        ("reflect", lambda F: F.reflect(), reflected),
        ("Dyson step", functools.partial(ptt.elementwise, dyson), dyson),
    ]:
        yield name, [G], *calls
    G = lattice_green("n", range(-128, 128), range(8), 8, ref.matsubara_green(1), rtol=1e-5)
    yield "Matsubara bubble", [G], lambda F: physics.matsubara_bubble(F, beta=ref.BETA), matsubara
    axis = -ref.WINDOW, ref.WINDOW
    G = lattice_green("w", axis, range(10)[::-1], 7, ref.retarded_green(0.3), rtol=1e-3)
    yield (
        "Real-frequency bubble",
        [G],
        lambda F: physics.retarded_bubble(F, beta=ref.BETA),
        retarded,
    )
    atom = physics.hubbard_atom(U=3, beta=1, bits=8, rtol=1e-7)
    yield "Bethe-Salpeter", atom, functools.partial(physics.bethe_salpeter, beta=1), bethe_salpeter


def against_arrays():
    columns = "time", "by arrays", "ratio", "difference / rtol"
    table = Table("On 2^24 points, against arrays", "call", *columns)
    for name, operands, ours, theirs in cases():
        mine = measure(functools.partial(ours, *operands), lambda F: F)

        def by_arrays(like=mine.value, operands=operands, theirs=theirs):
            array = theirs(*(F.to_dense() for F in operands))
            return ptt.from_dense(array, like.grid, rtol=operands[0].rtol, pointwise=True)

        def difference(F, like=mine.value):
            return abs(F.to_dense() - like.to_dense()).max() / abs(F.to_dense()).max() / F.rtol

        peer = measure(by_arrays, difference, timeout=120)
        found = f"{peer.value:.2f}" if peer.finished else ""
        table.row(name, mine, peer, f"{mine.seconds / peer.seconds:.2f}", found)
