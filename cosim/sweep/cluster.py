"""Spreading scenarios over a Dask cluster, and collecting their results."""

import operator
import pickle
import pkgutil
import queue
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

import cloudpickle
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker

from cosim.core.errors import CosimError, InputError
from cosim.core.versions import versions
from cosim.records.sweep import Finding
from cosim.sweep import worker
from cosim.sweep.connection import REPLY_TIMEOUT_S, connect, local_client
from cosim.sweep.job import Job
from cosim.sweep.protocol import Answer, refusal_error
from cosim.sweep.scenarios import Scenario

_POLL_S = 1.0
# Few at a time, so that other users' tasks get their turn and a killed client leaves little behind.
_TASKS_PER_THREAD = 2

KeepFinding = Callable[[Scenario, Finding], None]


def distribute(
    job: Job,
    scenarios: Sequence[Scenario],
    *,
    workers: int | None,
    scheduler: str | Client | None,
    keep: KeepFinding,
    say: Callable[[str], None],
) -> None:
    """Run every scenario on a Dask cluster.

    Args:
        job: The study and the controllers.
        scenarios: What to run.
        workers: How many run at once. None is one for each core, or all that the scheduler offers.
        scheduler: An address or a client. None starts a local cluster.
        keep: Called with each scenario and its result, as it ends.
        say: Called with each message on progress.
    """
    with ExitStack() as stack:
        if scheduler is None:
            workers = min(workers or CPU_COUNT, len(scenarios))
            client = stack.enter_context(local_client(workers))
        elif isinstance(scheduler, Client):
            client = scheduler
        else:
            client = stack.enter_context(connect(scheduler))
        tasks = _SweepTasks(client, job, say)
        stack.callback(tasks.release)
        try:
            tasks.run(scenarios, workers, keep)
        except Exception:
            # A client that has lost its scheduler fails in a different way at each call.
            if client.status != "running":
                raise tasks.lost_scheduler_error() from None
            raise


def pickled(job: Job) -> bytes:
    """Return the job as bytes, with the code of any controller that a script or a notebook defines."""
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:  # What is raised depends on what the controller holds.
        raise InputError(
            f"The controller cannot be sent to the sweep's workers ({error}). Open files and connections "
            "in its reset(), and not before.",
            kind="unsupported",
            field="policy",
        ) from None


class _SweepTasks:
    """One sweep's tasks. They hold only bytes and the standard library, so the scheduler needs no cosim."""

    def __init__(self, client: Client, job: Job, say: Callable[[str], None]) -> None:
        self._client = client
        self._say = say
        self._address = client.scheduler.address if client.scheduler else "the given client"
        self._sweep_id = uuid.uuid4().hex
        self._timeout_s = job.study.settings.sweep.timeout_s
        self._pickled_job = pickled(job)
        self._running: dict[Future, Scenario] = {}
        self._finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._no_worker_since_s: float | None = None

    def run(self, scenarios: Sequence[Scenario], workers: int | None, keep: KeepFinding) -> None:
        """Submit the scenarios a few at a time, until all have a result."""
        waiting = deque(scenarios)
        threads = self._count_threads()
        self._say(f"Scenarios to run: {len(scenarios)}")
        job = self._submit_job()
        while waiting or self._running:
            max_running = workers or _TASKS_PER_THREAD * max(threads, 1)
            while waiting and len(self._running) < max_running:
                self._submit_scenario(job, waiting.popleft())
            self._collect_next(keep)
            threads = self._count_threads()

    def release(self) -> None:
        """Leave nothing behind on the cluster. Where this fails, idle processes end by themselves."""
        if self._client.status != "running":
            return
        with suppress(Exception):
            self._client.cancel(list(self._running))
            self._client.run(
                worker.release, self._sweep_id, on_error="ignore", callback_timeout=REPLY_TIMEOUT_S
            )

    def lost_scheduler_error(self) -> CosimError:
        return CosimError(
            f"The scheduler at {self._address} went away or dropped the sweep. "
            "Run it again; scenarios that were saved are not repeated."
        )

    def _submit_job(self) -> Future:
        """Send the job as a task. Scattered data would be lost with the worker that holds it."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(bytes, self._pickled_job, key=f"cosim-study-{self._sweep_id}")

    def _submit_scenario(self, job: Future, scenario: Scenario) -> None:
        # A nested task looks the function up by name, so that only the worker imports it.
        function = (pkgutil.resolve_name, f"{worker.__name__}:{worker.run_scenario.__name__}")
        arguments = (self._sweep_id, versions(), job, pickle.dumps(scenario), self._timeout_s)
        key = f"cosim-scenario-{uuid.uuid4().hex}"
        future = self._client.get({key: (operator.call, function, *arguments)}, key, sync=False)
        self._running[future] = scenario
        future.add_done_callback(self._finished.put)

    def _collect_next(self, keep: KeepFinding) -> None:
        """Hand on the result of the next task, if one ends within the polling interval."""
        try:
            future = self._finished.get(timeout=_POLL_S)
        except queue.Empty:
            return
        try:
            finding = self._fetch_finding(future)
        except TimeoutError:  # Its worker died with the result, and Dask computes it again.
            future.add_done_callback(self._finished.put)
            return
        keep(self._running.pop(future), finding)

    def _fetch_finding(self, future: Future) -> Finding:
        try:
            answer = future.result(timeout=REPLY_TIMEOUT_S)
        except TimeoutError:
            raise
        except KilledWorker:
            return Finding(status="error", reason="Every worker that took this scenario died.")
        except (ImportError, AttributeError, TypeError) as error:
            release_number = versions()["cosim"].partition("+")[0]
            raise InputError(
                f"A worker of {self._address} lacks cosim or has another version ({error}). "
                f"Install cosim {release_number} on every worker.",
                kind="conflict",
                field="scheduler",
            ) from None
        except Exception as error:
            if future.status != "error":
                raise self.lost_scheduler_error() from None
            return Finding(status="error", reason=f"On the worker: {type(error).__name__}: {error}")
        return self._finding_from(answer)

    def _finding_from(self, answer: Answer) -> Finding:
        if "refusal" in answer:
            raise refusal_error(answer)
        if "timeout" in answer:
            reason = f"Stopped after {self._timeout_s:g} s. Raise sweep.timeout_s if it is only slow."
            return Finding(status="timeout", reason=reason)
        if "crash" in answer:
            return Finding(status="error", reason=f"The simulation crashed twice ({answer['crash']}).")
        if "error" in answer:
            return Finding(status="error", reason=answer["error"])
        return Finding.model_validate(answer["finding"])

    def _count_threads(self) -> int:
        """Return how many tasks the cluster can run now. Raise if it has had no worker for too long."""
        if self._client.status != "running":
            raise self.lost_scheduler_error()
        try:
            threads = sum(self._client.nthreads().values())
        except OSError:
            raise self.lost_scheduler_error() from None
        if threads:
            self._no_worker_since_s = None
        elif self._no_worker_since_s is None:
            self._no_worker_since_s = time.monotonic()
            self._say(f"{self._address} has no worker; waiting up to {self._timeout_s:g} s for one.")
        elif time.monotonic() - self._no_worker_since_s > self._timeout_s:
            raise InputError(
                f"{self._address} has had no worker for {self._timeout_s:g} s. "
                f"Start one with 'dask worker {self._address}', and run the sweep again.",
                kind="missing",
                field="scheduler",
            )
        return threads
