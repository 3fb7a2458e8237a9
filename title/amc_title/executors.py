"""Where batch work runs: on this machine's cores, or on a Dask cluster."""

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import NamedTuple

_PATIENCE = 10  # seconds


class Pool(NamedTuple):
    executor: Executor
    width: int  # how many tasks it runs at once


def core_count() -> int:
    """Of those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    try:
        import dask
        import distributed
    except ImportError as error:
        raise OSError(
            "--scheduler needs Dask: install amcstream with the extra `cluster`"
        ) from error
    # Pictures travel with their task, so that the scheduler can give them to another worker.
    dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})
    try:
        client = distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"cannot reach a Dask scheduler at {address}") from error
    with client:
        try:
            client.wait_for_workers(1, 6 * _PATIENCE)
        except TimeoutError as error:
            raise OSError(f"the Dask scheduler at {address} has no workers") from error
        try:
            yield Pool(client.get_executor(pure=False), sum(client.nthreads().values()))
        except distributed.KilledWorker as error:
            raise OSError("a task failed on several Dask workers, perhaps out of memory") from error


@contextlib.contextmanager
def open_pool(
    jobs: int | None = None,
    scheduler: str | None = None,
    local: Callable[[int], Executor] = ThreadPoolExecutor,
) -> Iterator[Pool]:
    """Work that has not begun when the block ends is dropped."""
    if scheduler:
        with _cluster(scheduler) as pool:
            yield pool._replace(width=jobs or pool.width)
        return
    pool = Pool(local(jobs or core_count()), jobs or core_count())
    try:
        yield pool
    finally:
        pool.executor.shutdown(cancel_futures=True)
