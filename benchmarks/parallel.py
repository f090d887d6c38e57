"""Local workers, the cost of a checkpoint, and a prediction for many workers."""

import functools
import heapq
import logging
import logging.handlers
import tempfile
import time
from collections import defaultdict

import numpy as np
from functions import green, zone
from measure import Table, measure

import patchtt as ptt

ROUNDS = 3
WORKERS = 16, 128, 1024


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


def recorded(job):
    """The time outside tasks, and each round's tasks as {parent: [(region, seconds), ...]}."""
    logger, records = logging.getLogger("patchtt"), logging.handlers.BufferingHandler(10**9)
    logger.setLevel(logging.DEBUG)
    logger.addHandler(records)
    outside, rounds, last = timed(job), [], ()
    logger.removeHandler(records)
    for region, parent, seconds in (r.args for r in records.buffer if r.levelno == logging.DEBUG):
        if parent is None and last is not None:
            rounds.append(defaultdict(list))
        rounds[-1][parent].append((region, seconds))
        outside, last = outside - seconds, parent
    return outside, rounds


def span(tasks, workers):
    """The time of a round if a free worker takes the task that became ready first."""
    free, ready, end = [0.0] * workers, [(0.0, k, t) for k, t in enumerate(tasks[None])], 0.0
    while ready:
        since, _, (region, seconds) = heapq.heappop(ready)
        done = max(heapq.heappop(free), since) + seconds
        heapq.heappush(free, done)
        for k, child in enumerate(tasks.get(region, ())):
            heapq.heappush(ready, (done, k, child))
        end = max(end, done)
    return end


def figures(job):
    """The variants run in turn, so that a slow spell of the machine falls on all of them."""
    runs = [
        (timed(job), with_checkpoint(job), on_workers(job, 1), on_workers(job, 2))
        for _ in range(ROUNDS)
    ]
    here, saving, one, two = np.median(runs, axis=0)
    outside, rounds = recorded(job)
    alone, *many = (outside + sum(span(r, n) for r in rounds) for n in (1, *WORKERS))
    count = sum(len(children) for tasks in rounds for children in tasks.values())
    times = (f"{seconds:.3g} s" for seconds in (here, one, two))
    predicted = ", ".join(f"{alone / seconds:.1f}" for seconds in many)
    limits = f"{outside:.2g} s", f"{many[-1] - outside:.2g} s"
    return *times, f"{one / two:.2f}", f"{saving / here - 1:+.0%}", count, predicted, *limits


def parallel():
    times = "no executor", "1 worker", "2 workers", "1 / 2", "checkpoint"
    model = "tasks", f"predicted for {WORKERS}", "outside tasks", "longest chain"
    table = Table("Workers and checkpoints", "job", *times, *model)
    factors = [ptt.interpolate(green(1e-3, omega), zone(), rtol=1e-7) for omega in (0.1, 0.11)]
    jobs = {
        "Re G, delta 0.001": functools.partial(ptt.interpolate, green(1e-3), zone(), rtol=1e-7),
        "the product of two": functools.partial(ptt.multiply, *factors, pointwise=False),
    }
    for name, job in jobs.items():
        table.row(name, *measure(functools.partial(figures, job), lambda cells: cells).value)
