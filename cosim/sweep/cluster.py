"""Spreading scenarios over a Dask cluster, and collecting what comes back."""

import asyncio
import logging
import operator
import pickle
import pkgutil
import queue
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import cloudpickle
import dask
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster, Security, rpc

from cosim.core.errors import CosimError, InputError
from cosim.core.versions import versions
from cosim.records.sweep import Finding
from cosim.sweep import worker
from cosim.sweep.runner import Job
from cosim.sweep.scenarios import Scenario

_CONNECT_S = 10.0
_POLL_S = 1.0
_LOOPBACK = "127.0.0.1"
# In force only while the local cluster starts.
_LOCAL_CONFIG = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Dask's watch over itself would take a twentieth of a core from the simulations.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.work-stealing": False,
}


def distribute(
    job: Job,
    scenarios: Sequence[Scenario],
    *,
    workers: int | None,
    scheduler: str | Client | None,
    keep: Callable[[Scenario, Finding], None],
    say: Callable[[str], None],
) -> None:
    """Run every scenario, and call `keep` for each as it ends."""
    with ExitStack() as stack:
        if scheduler is None:
            workers = min(workers or CPU_COUNT, len(scenarios))
            client = stack.enter_context(_local_client(workers))
        elif isinstance(scheduler, Client):
            client = scheduler
        else:
            client = stack.enter_context(_connect(scheduler))
        session = _Session(client, job, say)
        stack.callback(session.release)
        try:
            session.run(scenarios, workers, keep)
        except Exception:
            # A client that has lost its scheduler fails in a different way at each call.
            if client.status != "running":
                raise session.lost() from None
            raise


def pickled(job: Job) -> bytes:
    """With the code of a controller from a script or a notebook, which no other process can import."""
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:  # What is raised depends on what the controller holds.
        raise InputError(
            f"The controller cannot be sent to the sweep's workers ({error}). Open files and connections "
            "in its reset(), and not before.",
            kind="unsupported",
            field="policy",
        ) from None


@contextmanager
def _local_client(workers: int) -> Iterator[Client]:
    """Scheduler and task threads live in this process, so the caller's script is never imported again."""
    with dask.config.set(_LOCAL_CONFIG):
        cluster = LocalCluster(
            n_workers=1,
            threads_per_worker=workers,
            processes=False,
            protocol="tcp://",
            host=_LOOPBACK,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
        )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


def _connect(address: str) -> Client:
    timeout_s = min(
        _CONNECT_S, dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    )
    try:
        # In a thread, because a notebook's own has an event loop already.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, asyncio.wait_for(_probe(address), timeout_s)).result()
        return Client(address, timeout=timeout_s, set_as_default=False)
    except Exception as error:  # What Dask raises depends on the address and on what listens there.
        reason = str(error).strip().rstrip(".") or f"no answer in {timeout_s:g} s"
        raise InputError(
            f"No Dask scheduler answers at '{address}' ({reason}). Check that it runs and that the address "
            "is written like tcp://127.0.0.1:8786, or leave it out for a local cluster.",
            kind="missing",
            field="scheduler",
        ) from None


async def _probe(address: str) -> None:
    """Dask's own timeout stops at the handshake, so a client waits for good at a port that stays silent."""
    async with rpc(address, connection_args=Security().get_connection_args("client")) as server:
        kind = (await server.identity())["type"]
    if kind in ("Worker", "Nanny"):
        raise ConnectionError("a worker listens there")


class _Session:
    """One sweep's tasks. They hold only bytes and the standard library, so the scheduler needs no cosim."""

    def __init__(self, client: Client, job: Job, say: Callable[[str], None]) -> None:
        self._client = client
        self._say = say
        self._address = client.scheduler.address if client.scheduler else "the given client"
        self._id = uuid.uuid4().hex
        self._timeout_s = job.study.settings.sweep.timeout_s
        self._running: dict[Any, Scenario] = {}
        self._empty_since_s: float | None = None
        self._pickled_job = pickled(job)

    def run(
        self, scenarios: Sequence[Scenario], workers: int | None, keep: Callable[[Scenario, Finding], None]
    ) -> None:
        waiting = deque(scenarios)
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threads = self._threads()
        self._say(f"Scenarios to run: {len(scenarios)}")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # A task and not scattered data, which would be lost with the worker that holds it.
            job = self._client.submit(bytes, self._pickled_job, key=f"cosim-study-{self._id}")
        while waiting or self._running:
            # Few at a time, so that other users' tasks get their turn and a killed client leaves little.
            while waiting and len(self._running) < (workers or 2 * max(threads, 1)):
                scenario = waiting.popleft()
                future = self._submit(job, scenario)
                self._running[future] = scenario
                future.add_done_callback(ended.put)
            with suppress(queue.Empty):
                future = ended.get(timeout=_POLL_S)
                try:
                    finding = self._finding(future)
                except TimeoutError:  # Its worker died with the result, and Dask computes it again.
                    future.add_done_callback(ended.put)
                else:
                    keep(self._running.pop(future), finding)
            threads = self._threads()

    def _submit(self, job: Any, scenario: Scenario) -> Any:
        key = f"cosim-scenario-{uuid.uuid4().hex}"
        entry = (pkgutil.resolve_name, f"{worker.__name__}:{worker.run_scenario.__name__}")
        task = (operator.call, entry, self._id, versions(), job, pickle.dumps(scenario), self._timeout_s)
        return self._client.get({key: task}, key, sync=False)

    def _finding(self, future: Any) -> Finding:
        try:
            answer = future.result(timeout=_CONNECT_S)
        except TimeoutError:
            raise
        except KilledWorker:
            return Finding(status="error", reason="Every worker that took this scenario died.")
        except (ImportError, AttributeError, TypeError) as error:
            raise InputError(
                f"A worker of {self._address} lacks cosim or has another version ({error}). "
                f"Install cosim {versions()['cosim'].partition('+')[0]} on every worker.",
                kind="conflict",
                field="scheduler",
            ) from None
        except Exception as error:
            if future.status != "error":
                raise self.lost() from None
            return Finding(status="error", reason=f"On the worker: {type(error).__name__}: {error}")
        if "refusal" in answer:
            raise InputError(answer["refusal"], kind="conflict", field="scheduler")
        if "timeout" in answer:
            reason = f"Stopped after {self._timeout_s:g} s. Raise sweep.timeout_s if it is only slow."
            return Finding(status="timeout", reason=reason)
        if "crash" in answer:
            return Finding(status="error", reason=f"The simulation crashed twice ({answer['crash']}).")
        if "error" in answer:
            return Finding(status="error", reason=answer["error"])
        return Finding.model_validate(answer["finding"])

    def _threads(self) -> int:
        """How many tasks the cluster can run now. Workers may come and go."""
        try:
            if self._client.status != "running":
                raise self.lost()
            threads = sum(self._client.nthreads().values())
        except OSError:
            raise self.lost() from None
        if threads:
            self._empty_since_s = None
        elif self._empty_since_s is None:
            self._empty_since_s = time.monotonic()
            self._say(f"{self._address} has no worker; waiting up to {self._timeout_s:g} s for one.")
        elif time.monotonic() - self._empty_since_s > self._timeout_s:
            raise InputError(
                f"{self._address} has had no worker for {self._timeout_s:g} s. "
                f"Start one with 'dask worker {self._address}', and run the sweep again.",
                kind="missing",
                field="scheduler",
            )
        return threads

    def lost(self) -> CosimError:
        return CosimError(
            f"The scheduler at {self._address} went away or dropped the sweep. "
            "Run it again; scenarios that were saved are not repeated."
        )

    def release(self) -> None:
        """Leave nothing behind on the cluster. Where this fails, idle processes end by themselves."""
        if self._client.status == "running":
            with suppress(Exception):
                self._client.cancel(list(self._running))
                self._client.run(worker.release, self._id, on_error="ignore", callback_timeout=_CONNECT_S)
