"""The speed-up by local workers, and the cost of a checkpoint."""

import functools
import tempfile
import time

import numpy as np
from functions import green, zone
from measure import Table, measure

import patchtt as ptt

ROUNDS = 3


def timed(job, **options):
    start = time.perf_counter()
    job(**options)
    return time.perf_counter() - start


def with_checkpoint(job):
    with tempfile.TemporaryDirectory() as folder:
        return timed(job, checkpoint=folder)


def on_workers(job, count):
    """An earlier run starts the workers and loads their kernels."""
    job(executor=count)
    return timed(job, executor=count)


def figures(job):
    """The variants run in turn, so that a slow spell of the machine falls on all of them."""
    runs = [
        (timed(job), with_checkpoint(job), on_workers(job, 1), on_workers(job, 2))
        for _ in range(ROUNDS)
    ]
    here, saving, one, two = np.median(runs, axis=0)
    times = (f"{seconds:.3g} s" for seconds in (here, one, two))
    return *times, f"{one / two:.2f}", f"{saving / here - 1:+.0%}"


def parallel():
    times = "no executor", "1 worker", "2 workers", "1 / 2", "checkpoint"
    table = Table("Workers and checkpoints", "job", *times)
    factors = [ptt.interpolate(green(1e-3, omega), zone(), rtol=1e-7) for omega in (0.1, 0.11)]
    jobs = {
        "Re G, delta 0.001": functools.partial(ptt.interpolate, green(1e-3), zone(), rtol=1e-7),
        "the product of two": functools.partial(ptt.multiply, *factors, pointwise=False),
    }
    for name, job in jobs.items():
        table.row(name, *measure(functools.partial(figures, job), lambda cells: cells).value)
