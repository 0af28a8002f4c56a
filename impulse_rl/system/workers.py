"""Work on other cores: in processes, any of which the system may kill, or in threads."""

import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

T = TypeVar("T")
MOST_THREADS = 4  # more would only wait for each other
THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "LOKY_MAX_CPU_COUNT")


@dataclass(frozen=True)
class Lost:
    """The process died, so the work could not record its own end."""

    reason: str


def in_workers(
    calls: Iterable[Callable[[], T]],
    count: int,
    initializer: Callable[[], None] | None = None,
    timeout: float | None = None,
) -> Iterator[tuple[int, T | Lost]]:
    """The number and the result of each call, as it ends. One worker is this process itself.

    A pool gives up all its work when one process dies, and cannot say whose that was. So each has a pool of its own.
    """
    if count == 1 or multiprocessing.current_process().daemon:  # which may have no children
        yield from enumerate(call() for call in calls)
        return
    from joblib import cpu_count
    from joblib.externals.loky import ProcessPoolExecutor

    limits = {name: os.environ.get(name, str(max(cpu_count() // count, 1))) for name in THREAD_LIMITS}
    waiting = enumerate(calls)
    idle: list[Any] = []
    running: dict[Future[T], tuple[int, Any]] = {}
    try:
        while True:
            for number, call in islice(waiting, count - len(running)):
                pool = idle.pop() if idle else ProcessPoolExecutor(1, initializer=initializer, env=limits)
                running[_submitted(pool, call)] = number, pool
            if not running:
                return
            if not (ended := wait(running, timeout, FIRST_COMPLETED).done):
                raise TimeoutError(f"No job ended within {timeout} s.")
            for future in ended:
                number, pool = running.pop(future)
                if isinstance(future.exception(), BrokenExecutor):
                    pool.shutdown()
                    yield number, Lost("Its worker was killed, perhaps for lack of memory.")
                else:
                    idle.append(pool)
                    yield number, future.result()
    finally:
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown(kill_workers=True)


def in_threads(work: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """The results in order. It is for work on large arrays, during which Python lets other threads run."""
    if len(items) == 1:
        yield work(items[0])
        return
    from joblib import cpu_count

    pool = ThreadPoolExecutor(min(cpu_count(), MOST_THREADS))
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)


def _submitted(pool: Any, call: Callable[[], T]) -> Future[T]:
    try:
        return pool.submit(call)
    except BrokenExecutor as error:  # it died between two calls
        future: Future[T] = Future()
        future.set_exception(error)
        return future
