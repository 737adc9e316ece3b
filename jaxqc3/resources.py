"""What long jobs share: a limit on memory, checked before they start, and reports of progress."""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxqc3.errors import InputError, positive

Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the work done in it, and its work in all (0 if unknown)."""

_GB = 1e9
_THREADED_SIZE = 250
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Bytes that a job may use: `JAXQC3_MEMORY_GB`, or what the machine or container has."""
    if stated := os.environ.get("JAXQC3_MEMORY_GB"):
        try:
            return positive("JAXQC3_MEMORY_GB", float(stated)) * _GB
        except ValueError:
            raise InputError(f"JAXQC3_MEMORY_GB is {stated!r}; give a positive number.") from None
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(float(Path(path).read_text()))
    return min(limits, default=16 * _GB)


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def blas_threads(size: int) -> contextlib.AbstractContextManager[Any]:
    """A block that works on matrices of up to this `size`; on small ones, threads only cost."""
    return _thread_pools().limit(limits=1 if size < _THREADED_SIZE else None)


def require_memory(size: float, job: str, remedy: str) -> None:
    """Refuse `job` if its estimated `size` in bytes is more than the limit."""
    limit = memory_limit()
    if not size <= limit:
        raise InputError(
            f"{job} needs about {size / _GB:.3g} GB of memory, and the limit is "
            f"{limit / _GB:.3g} GB. {remedy} (JAXQC3_MEMORY_GB sets another limit.)"
        )
