"""Where replicates run: in this process, on this machine's cores, or on a Dask cluster."""

import pickle
import signal
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from saemkit._arguments import is_count
from saemkit._cores import cores
from saemkit._errors import SaemkitError
from saemkit._unattended import is_unattended, unattended

Job = Callable[[int], Any]  # A replicate's result, from its number alone.
Workers = Any  # None, a number of processes, a Dask client, or a scheduler's address.

_ONE_THREAD = {f"{x}_NUM_THREADS": "1" for x in ("OMP", "OPENBLAS", "MKL")}
_IDLE_SECONDS = 60  # Processes wait this long for another run, which saves starting them again.
_CONNECTING_SECONDS = 10  # A scheduler that has not answered by then has a wrong address.


class Done(NamedTuple):
    results: dict[int, Any]
    seconds: float


class Pool(NamedTuple):
    submit: Callable[[list[int]], Future[Done]]
    capacity: Callable[[], int]  # The batches to keep under way.
    deaths: tuple[type[BaseException], ...] = ()  # What a batch raises if its worker died.


@contextmanager
def pool_for(job: Job, workers: Workers) -> Iterator[Pool]:
    if workers is None:
        workers = 1 if is_unattended() else cores()
    if is_count(workers, 1):
        pool = _this_process(job) if workers == 1 else _processes(job, int(workers))
    elif (isinstance(workers, str) and workers) or hasattr(workers, "get_executor"):
        pool = _cluster(job, workers)
    else:
        raise SaemkitError(
            "workers must be a number of processes, a Dask client, or a scheduler's address "
            f'such as "tcp://127.0.0.1:8786", not {workers!r}.'
        )
    with pool as opened:
        yield opened


@contextmanager
def _this_process(job: Job) -> Iterator[Pool]:
    def submit(numbers: list[int]) -> Future[Done]:
        future = Future[Done]()
        future.set_result(_run(job, numbers))
        return future

    yield Pool(submit, lambda: 1)


@contextmanager
def _processes(job: Job, count: int) -> Iterator[Pool]:
    """loky needs no `if __name__ == "__main__"`, and replaces a pool whose worker has died."""
    from loky import get_reusable_executor

    def executor() -> Any:
        return get_reusable_executor(
            count, timeout=_IDLE_SECONDS, env=_ONE_THREAD, initializer=_prepare, initargs=state
        )

    parcel, state = _packed(job), _what_workers_keep()
    try:
        yield Pool(
            lambda numbers: executor().submit(_run_parcel, parcel, numbers),
            lambda: 2 * count,
            (BrokenExecutor,),
        )
    except BaseException:
        executor().shutdown(kill_workers=True)
        raise


def _what_workers_keep() -> tuple[Any, ...]:
    """If this changes, loky starts new workers. Old ones would run a user's module as it was."""
    sources = (str(getattr(x, "__dict__", {}).get("__file__")) for x in list(sys.modules.values()))
    own = [Path(x) for x in sources if not x.startswith((sys.prefix, sys.base_prefix))]
    edited = max((path.stat().st_mtime_ns for path in own if path.is_file()), default=0)
    return Path.cwd(), tuple(sys.path), edited


def _prepare(*_: Any) -> None:
    """Ctrl-C reaches the whole group, and it is for the parent to stop its workers."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _cluster(job: Job, client: Any) -> Iterator[Pool]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise SaemkitError("A cluster needs Dask: pip install distributed.") from None
    with ExitStack() as stack:
        if isinstance(address := client, str):
            try:
                client = Client(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
            except (OSError, ValueError):
                raise SaemkitError(
                    f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, "
                    "and give the address that it prints."
                ) from None
            stack.enter_context(client)
        # As a task, not scattered: the scheduler can then make it again when a worker dies.
        parcel, executor = client.submit(tuple, _packed(job)), client.get_executor(pure=False)
        stack.callback(executor.shutdown, wait=False)
        yield Pool(
            lambda numbers: executor.submit(_run_parcel, parcel, numbers),
            lambda: 2 * sum(client.nthreads().values()) + 2,
            (KilledWorker,),
        )


def _packed(job: Job) -> tuple[str, bytes]:
    """cloudpickle can also send the functions of a notebook."""
    import cloudpickle

    try:
        return version("saemkit"), cloudpickle.dumps(job)
    except (TypeError, pickle.PicklingError) as error:
        raise SaemkitError(
            f"The work cannot be sent to other processes ({error}). Take that object out of "
            "your functions, or pass workers=1."
        ) from None


@lru_cache(maxsize=1)
def _unpacked(sender: str, job: bytes) -> Any:
    if sender != (own := version("saemkit")):
        raise SaemkitError(f"A worker has saemkit {own}, not {sender}. Install the same one there.")
    return pickle.loads(job)


def _run_parcel(parcel: tuple[str, bytes], numbers: list[int]) -> Done:
    return _run(_unpacked(*parcel), numbers)


def _run(job: Job, numbers: list[int]) -> Done:
    started = time.perf_counter()
    with unattended():
        return Done({k: job(k) for k in numbers}, time.perf_counter() - started)
