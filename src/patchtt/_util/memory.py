"""How much memory this process may still take: on its host, in its cgroup, under its ulimit."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

#: Asking the system takes a millisecond, so smaller amounts are taken on trust.
UNCHECKED_BYTES = 2**25

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By the version of cgroups: the files of the limit and of the use, and the prefix of statistics.
_FILES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("memory.max", "memory.current", ""),
}


def available_memory() -> float:
    """In bytes."""
    host = psutil.virtual_memory().available + psutil.swap_memory().free
    return max(min([host, *_in_cgroups(), *_under_ulimits()]), 0)


def memory_shortage(size: float) -> str | None:
    """Words for why so many bytes cannot be had; None if they can."""
    if size < UNCHECKED_BYTES or size <= (free := available_memory()):
        return None
    needed = f"{size / 2**30:.3g} GiB" if size < 2**70 else f"2**{math.log2(size):.0f} bytes"
    return f"needs {needed}, which does not fit in the {free / 2**30:.2g} GiB of free memory"


def require_memory(size: float, what: str, remedy: str = "") -> None:
    """Raise `MemoryError` now, since a cgroup kills the process that takes too much."""
    if cause := memory_shortage(size):
        raise MemoryError(f"{what} {cause}{'; ' * bool(remedy)}{remedy}")


def _in_cgroups() -> Iterator[float]:
    """A limit may be on any ancestor, as on a SLURM job. A container sees its own as the root."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            version, top = (1, _GROUPS / "memory") if controllers else (2, _GROUPS)
            own = Path(name.lstrip("/"))
            for folder in (own, *own.parents):
                with suppress(OSError, ValueError):  # No such group, or the limit "max".
                    yield _room(top / folder, *_FILES[version])


def _room(group: Path, limit: str, use: str, prefix: str) -> int:
    room = int((group / limit).read_text()) - int((group / use).read_text())
    with suppress(OSError):  # Cached files count as used, but give way.
        counts = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
        room += sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
    return room


def _under_ulimits() -> Iterator[float]:
    if psutil.LINUX:
        process = psutil.Process()
        used = process.memory_info()
        for kind, own in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - own
