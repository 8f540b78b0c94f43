"""Where chunks run: on this process's threads, in an executor, or on a Dask cluster."""

import concurrent.futures
import functools
import pickle
import sys
import threading
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

from eulerjax.montecarlo import resources
from eulerjax.montecarlo.chunks import Experiment, Runner, pinned_settings
from eulerjax.montecarlo.identity import fingerprint
from eulerjax.montecarlo.literals import Place, lifted
from eulerjax.montecarlo.machine import Chunk, Machine


class Job(NamedTuple):
    """A study to run. `varying` says which numbers in its program differ between the designs of a sweep."""

    experiment: Experiment
    runner: Runner
    seed: int
    varying: frozenset[Place] = frozenset()

    def machine(self) -> Machine:
        return Machine(lifted(self.runner, self.varying), self.seed)


class Threads:
    """Threads of this process, which share one compiled function."""

    remote = False

    def __init__(self, job: Job, executor: concurrent.futures.ThreadPoolExecutor | None = None) -> None:
        self.machine, self.own = job.machine(), executor is None
        self.pool = executor or concurrent.futures.ThreadPoolExecutor(self.machine.threads, "eulerjax")

    def count(self) -> int:
        return self.pool._max_workers

    def submit(self, first: int, count: int, advance: Callable[[int], None]) -> Any:
        return self.pool.submit(self.machine.run, first, count, advance)

    def close(self) -> None:
        self.machine.stopped.set()
        if self.own:
            self.pool.shutdown(wait=False, cancel_futures=True)


class Processes:
    """An executor whose workers trace and compile the experiment for themselves, once each."""

    remote = True

    def __init__(self, job: Job, executor: Any) -> None:
        import cloudpickle

        self.executor, self.token = executor, uuid.uuid4().hex
        try:
            self.payload = cloudpickle.dumps((job.experiment, job.seed, job.varying))
        except (pickle.PicklingError, TypeError) as error:
            raise TypeError(
                f"The experiment cannot be sent to the executor's workers: {error}. Keep open files, locks "
                "and clients out of the values that it uses."
            ) from error

    def count(self) -> int:
        return getattr(self.executor, "_max_workers", None) or resources.cores()

    def submit(self, first: int, count: int, advance: Callable[[int], None]) -> Any:
        return self.executor.submit(_work, self.token, self.payload, first, count)

    def close(self) -> None:
        pass


class Dask(Processes):
    """A Dask client, whose scheduler runs a lost worker's chunks again."""

    def __init__(self, job: Job, executor: Any) -> None:
        super().__init__(job, executor)
        # Unlike scattered data, the result of a task survives the worker that holds it.
        self.shared = executor.submit(bytes, self.payload, key=f"experiment-{self.token}")
        self.threads, self.counted_at = 1, -float("inf")

    def count(self) -> int:
        # Workers come and go, as batch jobs start and end.
        if time.monotonic() - self.counted_at > 2:
            self.threads, self.counted_at = max(1, sum(self.executor.nthreads().values())), time.monotonic()
        return self.threads

    def submit(self, first: int, count: int, advance: Callable[[int], None]) -> Any:
        return self.executor.submit(_work, self.token, self.shared, first, count, pure=False)

    def close(self) -> None:
        self.shared.release()


Workers = Threads | Processes


def choose(executor: Any) -> Callable[[Job], Workers]:
    """What starts a job's workers, or an error if `executor` cannot serve."""
    if executor is None or type(executor) is concurrent.futures.ThreadPoolExecutor:
        return functools.partial(Threads, executor=executor)
    if isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ())):
        return functools.partial(Dask, executor=executor)
    if not isinstance(executor, concurrent.futures.Executor):
        hint = " Pass Client(cluster)." if hasattr(executor, "scheduler_address") else ""
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}.{hint}"
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "This executor starts its workers by forking, after which JAX deadlocks. Create it as "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    return functools.partial(Processes, executor=executor)


_KEPT = 4
_machines: OrderedDict[str, tuple[Machine, str]] = OrderedDict()
_lock = threading.Lock()


def _work(token: str, payload: bytes, first: int, count: int) -> Chunk:
    # The settings come first: unpickling in single precision would round the experiment's arrays.
    with _lock, pinned_settings():
        if token not in _machines:
            experiment, seed, varying = pickle.loads(payload)
            runner = Runner.of(experiment)
            _machines[token] = Job(experiment, runner, seed, varying).machine(), fingerprint(runner)
            if len(_machines) > _KEPT:
                _machines.popitem(last=False)
        _machines.move_to_end(token)
        machine, program = _machines[token]
    return machine.run(first, count)._replace(fingerprint=program)
