"""Runs jobs on a concurrent.futures.Executor or a Dask client."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from itertools import islice
from typing import Any, TypeVar

from ._errors import InputError, OsscalError

Value = TypeVar("Value")
_IN_FLIGHT = 512  # jobs carry their data, so they are not all made at once


def as_executor(executor: object) -> Executor:
    if isinstance(executor, Executor):
        return executor
    if hasattr(executor, "get_executor"):  # a Dask client, which reruns a dead worker's jobs
        pool: Executor = executor.get_executor(pure=False)
        return pool
    raise InputError(
        "executor must be a concurrent.futures.Executor or a dask.distributed.Client, "
        f"not {type(executor).__name__}"
    )


def run_jobs(
    executor: Executor, function: Callable[..., Value], jobs: Iterable[tuple[Any, ...]]
) -> Iterator[tuple[int, Value]]:
    """Yields (position, function(*job)) as jobs finish. Stopping early cancels the rest."""
    numbered = enumerate(jobs)
    pending: dict[Future[Value], int] = {}
    try:
        while True:
            for position, job in islice(numbered, _IN_FLIGHT - len(pending)):
                pending[executor.submit(function, *job)] = position
            if not pending:
                return
            finished, _ = wait(pending, timeout=0.5, return_when=FIRST_COMPLETED)
            for future in sorted(finished, key=lambda done: done.exception() is not None):
                yield pending.pop(future), future.result()
    except BrokenExecutor as error:
        raise OsscalError(f"a worker of the executor died: {error}") from error
    finally:
        for future in pending:
            future.cancel()
