"""How much more memory this process can take, so that a request too large is refused before it starts."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sarscore.errors import SarscoreError

_ALWAYS_FITS = 32 << 20  # not worth asking the system about
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


def check_memory(need: float, task: str, advice: str) -> None:
    """Refuse a task that needs `need` bytes if fewer are available. `task` and `advice` frame the message."""
    if need > _ALWAYS_FITS and need > (room := available_memory()):
        raise SarscoreError(
            f"{task} needs about {format_bytes(need)} of memory, and {format_bytes(room)} is available. "
            + advice
        )


@contextmanager
def within_memory(task: str) -> Iterator[None]:
    """Turn a MemoryError inside the block into a SarscoreError that names the task."""
    try:
        yield
    except MemoryError:
        raise SarscoreError(
            f"{task} ran out of memory. Keep only the data that you need, or use a machine with more memory."
        ) from None


def available_memory() -> float:
    """Return the bytes left under the tightest of physical memory, `ulimit` and any cgroup's limit.

    It is infinite if the system reports none of them.
    """
    return max(min([math.inf, *_physical_room(), *_rlimit_room(), *_cgroup_room()]), 0)


def format_bytes(size: float) -> str:
    """Return a number of bytes as text, such as "1.5 GB" or "300 MB"."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""


def _figures(path: Path) -> dict[str, int]:
    """Return {name: bytes} from the lines of a kernel file that read "name 123" or "Name: 123 kB"."""
    lines = re.findall(r"^(\w+):?\s+(\d+)( kB)?$", _text(path), re.MULTILINE)
    return {name: int(number) * (1024 if unit else 1) for name, number, unit in lines}


def _physical_room() -> Iterator[int]:
    memory = _figures(_PROC / "meminfo")
    if "MemAvailable" in memory:
        yield memory["MemAvailable"] + memory.get("SwapFree", 0)
    elif sys.platform != "win32":
        with suppress(OSError, ValueError):
            yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _rlimit_room() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        used = _figures(_PROC / "self" / "status")
        for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - used.get(name, 0)


def _cgroup_room() -> Iterator[int]:
    """Yield the bytes left under the limit of this process's cgroup and of each one above it.

    Cached files count as free, since the kernel evicts them.
    """
    for controllers, group in re.findall(r"^\d+:(.*?):/(.*)$", _text(_PROC / "self" / "cgroup"), re.M):
        if not controllers:
            root, files, prefix = _CGROUPS, ("memory.max", "memory.current"), ""
        elif "memory" in controllers.split(","):
            root, prefix = _CGROUPS / "memory", "total_"
            files = ("memory.limit_in_bytes", "memory.usage_in_bytes")
        else:
            continue
        for level in (Path(group), *Path(group).parents):
            limit, used = (_text(root / level / name).strip() for name in files)
            if limit.isdigit() and used.isdigit():
                counts = _figures(root / level / "memory.stat")
                cached = sum(counts.get(f"{prefix}{kind}_file", 0) for kind in ("active", "inactive"))
                yield int(limit) - int(used) + cached
