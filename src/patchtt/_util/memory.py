"""How much memory this process may still take: on its host, in its cgroup, under its ulimit."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

#: Asking the system takes a millisecond, so smaller amounts are taken on trust.
UNCHECKED_BYTES = 2**25
#: Work that can be done in batches keeps each of its arrays to this many entries.
BATCH_ENTRIES = 2**20
#: The dense arrays of a product, or of one linear system, may have this many entries together.
MAX_DENSE_ENTRIES = 2**26

_PROCESS_CGROUPS = Path("/proc/self/cgroup")  # Lists the cgroups to which this process belongs.
_CGROUP_ROOT = Path("/sys/fs/cgroup")  # Has a folder for each cgroup.
# For each version of cgroups: the files with the limit and with the usage, and the prefix of the
# keys in memory.stat.
_CGROUP_FILES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("memory.max", "memory.current", ""),
}


def require_memory(size: float, what: str, remedy: str = "") -> None:
    """Raise a `MemoryError` if `size` bytes are not free, with `what` needs them and a `remedy`.

    Trying the allocation would not do, since a cgroup kills the process that takes too much.
    """
    if shortage := memory_shortage(size):
        raise MemoryError(f"{what} {shortage}; {remedy}" if remedy else f"{what} {shortage}")


def memory_shortage(size: float) -> str | None:
    """The end of a sentence that says why `size` bytes cannot be had, or None if they can."""
    if size < UNCHECKED_BYTES or size <= (free := available_memory()):
        return None
    needed = f"{size / 2**30:.3g} GiB" if size < 2**70 else f"2**{math.log2(size):.0f} bytes"
    return f"needs {needed}, which does not fit in the {free / 2**30:.2g} GiB of free memory"


def available_memory() -> float:
    """The number of bytes that the tightest of all limits leaves."""
    on_host = psutil.virtual_memory().available
    return max(min([on_host, *_free_in_cgroups(), *_free_under_ulimits()]), 0)


def _free_in_cgroups() -> Iterator[float]:
    """The free bytes in each cgroup of this process, and in each of their ancestors.

    A SLURM job has its limit on an ancestor. A container sees its cgroup as the root.
    """
    try:
        lines = _PROCESS_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            version, root = (1, _CGROUP_ROOT / "memory") if controllers else (2, _CGROUP_ROOT)
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # No such group, or the limit "max".
                    yield _free_in_cgroup(root / folder, version)


def _free_in_cgroup(group: Path, version: int) -> int:
    limit, usage, prefix = _CGROUP_FILES[version]
    free = int((group / limit).read_text()) - int((group / usage).read_text())
    with suppress(OSError):  # Cached files count as used, but give way.
        counts = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
        free += sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
    return free


def _free_under_ulimits() -> Iterator[float]:
    if psutil.LINUX:
        process = psutil.Process()
        usage = process.memory_info()
        for kind, used in ((psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - used
