"""Timing in a child process, under limits on time and memory, and printing tables."""

import multiprocessing
import resource
import time
from typing import Any, NamedTuple

MEMORY_CAP = 12 * 2**30


def cap_memory():
    """Limit this process to `MEMORY_CAP`, unless it has a lower limit already."""
    if not 0 <= resource.getrlimit(resource.RLIMIT_AS)[0] <= MEMORY_CAP:
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))


def computed(result):
    """The result of a job. An element-wise formula is computed only once it is looked at."""
    for part in result if isinstance(result, tuple) else [result]:
        getattr(part, "num_params", None)
    return result


class Run(NamedTuple):
    """A time with `finished` false is a lower bound."""

    seconds: float
    finished: bool = True
    peak_gb: float = float("nan")
    value: Any = None

    def __str__(self):
        return f"{self.seconds:.3g} s" if self.finished else f"> {self.seconds:.3g} s"


def measure(job, inspect=lambda result: None, *, repeats=1, timeout=600.0, clock=time.perf_counter):
    """The median time of `job()`, the process's peak memory, and `inspect` of the result.

    The child is forked, so it inherits compiled kernels. `inspect` is not timed.
    """

    def child(pipe):
        cap_memory()
        times = []
        for _ in range(repeats):
            start = clock()
            try:
                result = computed(job())
            except MemoryError:
                pipe.send(Run(clock() - start, False, value="out of memory"))
                return
            times.append(clock() - start)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        pipe.send(Run(sorted(times)[len(times) // 2], True, peak))
        pipe.send(inspect(result))

    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=child, args=(theirs,))
    process.start()
    theirs.close()
    try:
        if not ours.poll(timeout * repeats):
            return Run(timeout, False, value="out of time")
        run = ours.recv()
        return run._replace(value=ours.recv()) if run.finished else run
    finally:
        process.kill()
        process.join()


class Table:
    """A Markdown table, printed row by row."""

    def __init__(self, title, *columns):
        print(f"\n{title}\n")
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
