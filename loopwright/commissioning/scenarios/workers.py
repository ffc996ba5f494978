"""Where a sweep's cases run: on this machine's cores, or on a Dask cluster."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

from loopwright.errors import InputError

_CONNECT_TIMEOUT = 10.0  # s
_MOST_PROCESSES = 61  # what Windows can wait for


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _leave_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_leave_with_parent, daemon=True).start()


@contextlib.contextmanager
def local_pool(jobs: int) -> Iterator[Executor]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(
        min(jobs, _MOST_PROCESSES), multiprocessing.get_context("spawn"), _start_worker
    )
    try:
        yield pool
    except BrokenProcessPool:
        cure = 'a script must call `sweep` under `if __name__ == "__main__":`; one job needs no workers'
        raise InputError(f"a worker process ended early; {cure}") from None
    except KeyboardInterrupt:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def cluster(scheduler: str) -> Iterator[tuple[Executor, int]]:
    """The cluster, and how many tasks it can run at once."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{scheduler}: no Dask scheduler answers there: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * _CONNECT_TIMEOUT)
        except TimeoutError:
            raise InputError(f"{scheduler}: the cluster has no workers") from None
        try:
            yield client.get_executor(pure=False), sum(client.nthreads().values())
        except (CancelledError, OSError, distributed.KilledWorker):
            raise InputError(
                f"{scheduler}: the cluster, or each worker given a case, stopped early"
            ) from None
