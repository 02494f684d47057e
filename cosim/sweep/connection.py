"""Getting a Dask client: for a local cluster on loopback, or for the scheduler that the user names."""

import asyncio
import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
from distributed import Client, LocalCluster, Security, rpc

from cosim.core.errors import InputError

REPLY_TIMEOUT_S = 10.0
"""How long a scheduler or a worker may take to reply."""
_LOOPBACK = "127.0.0.1"
# In force only while the local cluster starts.
_LOCAL_CONFIG = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Dask's monitoring of itself would take a twentieth of a core from the simulations.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.work-stealing": False,
}


@contextmanager
def local_client(threads: int) -> Iterator[Client]:
    """Start a cluster on loopback with this many task threads, and yield its client.

    The scheduler and the threads live in this process, so the caller's script is never imported again.
    """
    with dask.config.set(_LOCAL_CONFIG):
        cluster = LocalCluster(
            n_workers=1,
            threads_per_worker=threads,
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


def connect(address: str) -> Client:
    """Return a client of the scheduler at this address, or raise an `InputError` if none answers there."""
    dask_timeout_s = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    timeout_s = min(REPLY_TIMEOUT_S, dask_timeout_s)
    try:
        probe = asyncio.wait_for(_require_scheduler(address), timeout_s)
        # In a new thread, because a notebook's thread has an event loop already.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, probe).result()
        return Client(address, timeout=timeout_s, set_as_default=False)
    except Exception as error:  # What Dask raises depends on the address and on what listens there.
        reason = str(error).strip().rstrip(".") or f"no answer in {timeout_s:g} s"
        raise InputError(
            f"No Dask scheduler answers at '{address}' ({reason}). Check that it runs and that the address "
            "is written like tcp://127.0.0.1:8786, or leave it out for a local cluster.",
            kind="missing",
            field="scheduler",
        ) from None


async def _require_scheduler(address: str) -> None:
    """Ask what listens at the address.

    Dask's timeout stops at the handshake, so a client would wait for ever at a port that stays silent.
    """
    async with rpc(address, connection_args=Security().get_connection_args("client")) as server:
        identity = await server.identity()
    if identity["type"] in ("Worker", "Nanny"):
        raise ConnectionError("a worker listens there")
