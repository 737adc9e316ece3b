"""Running independent tasks in this process, or on the workers of a Dask scheduler."""

import hashlib
import pickle
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from jaxqc3.errors import InputError, SolveError

_CONNECT_SECONDS = 15
_kept: dict[str, Any] = {}


def _on_worker(function: Callable[[Any, Any], Any], shared: bytes, task: Any) -> Any:
    """A worker keeps the last shared object, so that it builds tables and compiles only once.

    The bytes come from `run_tasks` through Dask, which sends every task that way.
    """
    if (key := hashlib.sha256(shared).hexdigest()) not in _kept:
        _kept.clear()
        _kept[key] = pickle.loads(shared)
    return function(_kept[key], task)


def run_tasks(
    function: Callable[[Any, Any], Any],
    shared: Any,
    tasks: Mapping[Any, Any],
    scheduler: str | None,
) -> Iterator[tuple[Any, Any]]:
    """(key, function(shared, task)) for each task, in the order in which they finish."""
    if scheduler is None or not tasks:
        yield from ((key, function(shared, task)) for key, task in tasks.items())
        return
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask; install jaxqc3 with its extra [dask].") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {scheduler} ({error}); start one with `dask scheduler` "
            "and give the address that it prints."
        ) from None
    with client:
        payload = cloudpickle.dumps(shared)
        keys = {
            client.submit(_on_worker, function, payload, task, pure=False): key
            for key, task in tasks.items()
        }
        for future in distributed.as_completed(keys, loop=client.loop):
            try:
                yield keys[future], future.result()
            except (distributed.KilledWorker, distributed.CancelledError) as error:
                raise SolveError(
                    f"the cluster lost a task for good ({error}). Check the workers' memory and "
                    "logs, and run again."
                ) from None
