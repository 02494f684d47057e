"""Sweeps on real Dask clusters, all on 127.0.0.1, with workers and clients that die."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import psutil
import pytest
from distributed import Client

from cosim import CosimError, load_sweep, run_sweep
from cosim.core.versions import versions
from tests.support.errors import refused
from tests.support.grids import command
from tests.support.sweeps import (
    Mischief,
    findings_of,
    has_ended,
    save_inputs,
    serial_findings,
    small_policy,
    small_study,
    until,
    with_settings,
)

pytestmark = pytest.mark.slow


LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
WITHOUT_COSIM = "import sys; sys.modules['cosim'] = None"
# The garbage collector and Dask's monitoring of itself would take processor time from the tests.
RARE_COLLECTIONS = "import gc; gc.set_threshold(100_000)"
QUIET_DASK = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
}


class Cluster:
    """A scheduler that cannot import cosim, and workers, each a process in an empty folder of its own."""

    def __init__(self, folder):
        self.mischief = Mischief(folder / "hook")
        self._folder = folder
        self._started = 0
        self._workers = []
        self.scheduler = None
        self.client = None

    def start_unless_running(self):
        if self.scheduler is not None and self.scheduler.poll() is None:
            return
        file = self._folder / f"scheduler-{self._started}.json"
        self.scheduler = self._start(
            "scheduler", ["--port", "0", "--scheduler-file", str(file)], WITHOUT_COSIM
        )
        until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        self.client = Client(self.address, set_as_default=False)

    def add_workers(self, count, threads=1, preamble=""):
        arguments = [self.address, "--no-nanny", "--nthreads", str(threads)]
        workers = [self._start("worker", arguments, preamble) for _ in range(count)]
        self._workers += workers
        self.client.wait_for_workers(len(self._workers), timeout=240)
        return workers

    def count_tasks(self):
        return self.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    def count_executing(self):
        return sum(self.client.run(lambda dask_worker: dask_worker.state.executing_count).values())

    def remove_workers(self):
        while self._workers:
            kill(self._workers.pop())
        if self.scheduler.poll() is None:
            until(lambda: not self.client.nthreads())

    def stop_scheduler(self):
        self.client.close()
        kill(self.scheduler)

    def _start(self, role, arguments, preamble):
        self._started += 1
        home = self._folder / f"{role}-{self._started}"
        home.mkdir()
        code = f"{RARE_COLLECTIONS}\n{preamble}\nfrom distributed.cli.dask_{role} import main; main()"
        with (home / "log").open("w") as log:
            return subprocess.Popen(
                [sys.executable, "-c", code, *arguments, *LOOPBACK],
                cwd=home,
                env=os.environ | QUIET_DASK | {"PYTHONPATH": self.mischief.python_path, "TMPDIR": str(home)},
                stderr=log,
            )


def kill(process):
    process.kill()
    process.wait()


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    yield cluster
    cluster.stop_scheduler()


@pytest.fixture
def cluster(shared_cluster):
    """The tests share one scheduler, and each starts with no worker."""
    shared_cluster.start_unless_running()
    shared_cluster.mischief.reset()
    yield shared_cluster
    shared_cluster.remove_workers()


@pytest.fixture
def local_mischief(tmp_path, monkeypatch):
    """Mischief for the simulation processes of a sweep's own local cluster."""
    mischief = Mischief(tmp_path / "hook")
    monkeypatch.syspath_prepend(mischief.folder)
    return mischief


@pytest.fixture
def in_background():
    executor = ThreadPoolExecutor()
    yield executor.submit
    executor.shutdown(wait=False)


def sweep(out=None, settings=None, **options):
    study = with_settings(small_study(), sweep=settings or {})
    return run_sweep(study, policy=small_policy(), out=out, **options)


def kill_a_client_after_two_results(cluster, inputs, out):
    """Start the command, and kill it while both workers are in their second scenario."""
    mischief = cluster.mischief
    mischief.plan(dict.fromkeys(list(serial_findings())[2:], "wait"))
    options = ["--scheduler", cluster.address, "--workers", "2", "--out", str(out)]
    client = subprocess.Popen([sys.executable, "-m", "cosim.sweep", *inputs.arguments, *options])
    try:
        until(lambda: client.poll() is not None or len(mischief.visits()) == 4)
        assert client.poll() is None
    finally:
        kill(client)
    mischief.plan({})
    until(lambda: cluster.count_executing() == 0)
    mischief.forget_visits()


def test_a_killed_client_resumes_and_a_killed_worker_costs_nothing(cluster, tmp_path, in_background):
    names = list(serial_findings())
    mischief = cluster.mischief
    workers = {worker.pid: worker for worker in cluster.add_workers(2)}
    inputs = save_inputs(tmp_path)
    out = tmp_path / "out"
    mischief.use_recorded_findings()
    kill_a_client_after_two_results(cluster, inputs, out)
    assert not (out / "sweep.json").exists()

    mischief.reset()  # The rest is simulated on the workers.
    mischief.plan({names[3]: "wait"})
    resumed = in_background(run_sweep, inputs.study, policy=inputs.policy, scheduler=cluster.address, out=out)
    until(lambda: resumed.done() or mischief.visits(names[3]))
    assert not resumed.done(), resumed.result()
    [visit] = mischief.visits(names[3])
    workers[visit.worker_pid].kill()
    until(lambda: has_ended(visit.process_pid))
    mischief.plan({})
    result = resumed.result(timeout=240)

    assert findings_of(result) == serial_findings()
    assert findings_of(load_sweep(out)) == serial_findings()
    assert result.data["reused"] == 2
    assert {visit.scenario for visit in mischief.visits()} == set(names[2:])
    assert {visit.worker_pid for visit in mischief.visits(names[3])} == set(workers)


def test_a_hang_a_crash_and_an_error_cost_only_themselves(cluster, tmp_path):
    passes_before, hangs, crashes, passes_after, raises = serial_findings()
    cluster.mischief.use_recorded_findings()
    cluster.mischief.plan({hangs: "hang", crashes: "crash", raises: "raise"})
    [worker] = cluster.add_workers(1, threads=2)
    # Another user's task, which runs on the same worker throughout.
    gate = tmp_path / "gate"
    waiting = f"import os, time\nwhile not os.path.exists({str(gate)!r}): time.sleep(0.1)"
    bystander = cluster.client.submit(exec, waiting, {})

    result = sweep(tmp_path / "out", {"timeout_s": 3.0}, scheduler=cluster.client, workers=1)

    findings = findings_of(result)
    assert list(result.scenarios.status) == ["passed", "timeout", "error", "passed", "error"]
    assert findings[passes_before] == serial_findings()[passes_before]
    assert findings[passes_after] == serial_findings()[passes_after]
    assert len(cluster.mischief.visits(crashes)) == 2
    assert "signal 9" in findings[crashes]["reason"]
    assert findings[raises]["reason"] == "ZeroDivisionError: planned"
    assert not result.passed
    assert result.scenarios.replay[hangs].startswith("python -m cosim.validate")

    # The worker is as it was.
    assert psutil.Process(worker.pid).children() == []
    assert list(cluster.client.run(lambda: "andes" in sys.modules).values()) == [False]
    assert bystander.status == "pending"
    gate.touch()
    assert bystander.result(timeout=60) is None
    until(lambda: cluster.count_tasks() == 1)


def test_a_cluster_with_no_worker_is_waited_for_and_then_refused(cluster, capsys):
    with refused("missing", field="scheduler", naming=["0.1 s", f"dask worker {cluster.address}"]):
        sweep(settings={"timeout_s": 0.1}, scheduler=cluster.address, progress=True)
    assert "waiting" in capsys.readouterr().err


def test_a_worker_without_cosim_is_refused_and_so_is_its_address_for_the_schedulers(cluster):
    cluster.add_workers(1, preamble=WITHOUT_COSIM)
    with refused("conflict", field="scheduler", naming="Install cosim"):
        sweep(scheduler=cluster.address)
    [worker_address] = cluster.client.nthreads()
    with refused("missing", field="scheduler", naming=[worker_address, "a worker listens"]):
        sweep(scheduler=worker_address)


def test_a_scheduler_that_goes_away_ends_the_sweep_with_a_message(cluster, monkeypatch, in_background):
    # The client tries to reconnect for this long.
    monkeypatch.setattr("cosim.sweep.connection.REPLY_TIMEOUT_S", 3.0)
    until(lambda: cluster.count_tasks() == 0)
    waiting = in_background(sweep, scheduler=cluster.address)
    until(lambda: cluster.count_tasks() > 1)
    cluster.stop_scheduler()
    with pytest.raises(CosimError, match="went away"):
        waiting.result(timeout=240)


def test_a_worker_with_other_versions_refuses(monkeypatch, local_mischief):
    local_mischief.use_recorded_findings()
    monkeypatch.setattr("cosim.sweep.cluster.versions", lambda: versions() | {"andes": "1.0"})
    with refused("conflict", naming=[f"andes {versions()['andes']}", "client has 1.0"]):
        sweep(workers=1)


def test_an_input_error_on_a_worker_reaches_the_caller_with_its_fields(local_mischief):
    local_mischief.use_recorded_findings()
    local_mischief.plan({"load": {"kind": "unreadable", "file": "series.csv", "field": "time_s", "line": 7}})
    with refused("unreadable", field="time_s", line=7, naming="It was planned.") as caught:
        sweep(workers=1)
    assert caught.value.file == "series.csv"


@pytest.mark.parametrize("listening", [False, True])
def test_an_address_with_no_scheduler_gets_one_message(listening, capfd):
    with socket.socket() as port, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        port.bind(("127.0.0.1", 0))
        if listening:
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        with refused("missing", field="scheduler", naming=address):
            sweep(scheduler=address, progress=True)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("address", ["nonsense://127.0.0.1:1", "tcp://127.0.0.1:port"])
def test_a_malformed_address_gets_one_message(address):
    with refused("missing", field="scheduler", naming=[address, "written like tcp://"]):
        sweep(scheduler=address)


def test_the_command_tunes_sweeps_and_repeats_only_what_is_missing(
    tmp_path, capsys, monkeypatch, local_mischief
):
    monkeypatch.chdir(tmp_path)
    words = ["sweep", save_inputs(tmp_path).study, "--policy", "none", "--workers", 1, "--load-steps", 1]

    status, out, err = command(capsys, *words, "--json")
    assert status == 1
    report = json.loads(out, parse_constant=pytest.fail)
    assert (report["format"], report["passed"], report["reused"]) == (1, False, 0)
    [entry] = report["scenarios"]
    assert entry["status"] == "failed"
    assert entry["nadir_hz"] > 0.01
    assert entry["replay"].endswith("--policy none")
    assert "1/1 [" in err
    assert report == load_sweep("results/small-sweep").data
    assert {path.name for path in tmp_path.iterdir()} == {"hook", "small.toml", "policy.json", "results"}

    monkeypatch.setattr("cosim.sweep.workflow.tuned_gain", lambda *_, **__: pytest.fail("tuned again"))
    status, out, err = command(capsys, *words)
    assert status == 1
    assert entry["replay"] in out
    assert "1 of 1" in err
    assert len(local_mischief.visits()) == 1


SCRIPT = """
import gc
gc.set_threshold(100_000)

import asyncio, copy, json, logging, os, sys, threading, time
import dask, distributed, psutil, cosim

def state():
    loggers = [logging.getLogger(name) for name in ("", "distributed", "andes", "tornado")]
    levels = [(log.level, [(handler, handler.level) for handler in log.handlers]) for log in loggers]
    return levels, copy.deepcopy(dask.config.config), dict(os.environ)

def watch():
    while True:
        hosts.update(end.laddr.ip for end in psutil.Process().net_connections("inet"))
        time.sleep(0.2)

async def as_in_a_notebook():
    return cosim.run_sweep(study, policy=sys.argv[2], workers=2)

study = cosim.load_study(sys.argv[1], settings={"sweep": {"load_steps": 2}})
hosts = set()
before = state()
threading.Thread(target=watch, daemon=True).start()
sweep = asyncio.run(as_in_a_notebook())
assert state() == before
assert hosts == {"127.0.0.1"}, hosts
assert psutil.Process().children() == []
print(json.dumps(sweep.scenarios.nadir_hz.to_dict()))
gc.freeze()  # Spares a collection at exit.
"""


def test_a_script_without_a_main_guard_stays_on_loopback_and_leaves_no_trace(tmp_path, local_mischief):
    local_mischief.use_recorded_findings()
    (tmp_path / "script.py").write_text(SCRIPT)
    inputs = save_inputs(tmp_path)
    environment = os.environ | {"PYTHONPATH": local_mischief.python_path}
    script = [sys.executable, "script.py", inputs.study, inputs.policy]
    done = subprocess.run(script, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=240)
    assert (done.returncode, done.stderr) == (0, "")
    first_two = list(serial_findings().items())[:2]
    assert json.loads(done.stdout) == {
        name: finding["runs"]["policy"]["nadir_hz"] for name, finding in first_two
    }
    assert {path.name for path in tmp_path.iterdir()} == {"hook", "script.py", "small.toml", "policy.json"}


def test_ctrl_c_keeps_what_is_done_and_ends_the_simulations(tmp_path, capsys, local_mischief):
    first, second = list(serial_findings())[:2]
    local_mischief.use_recorded_findings()
    local_mischief.plan({second: "hang"})
    words = ["sweep", *save_inputs(tmp_path).arguments, "--workers", 1, "--out", tmp_path / "out"]

    def interrupt():
        until(lambda: local_mischief.visits(second))
        signal.raise_signal(signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    status, _, _ = command(capsys, *words)
    assert status == 130
    [visit] = local_mischief.visits(second)
    until(lambda: has_ended(visit.process_pid))

    status, _, _ = command(capsys, *words, "--load-steps", 1)
    assert status == 0
    assert [visit.scenario for visit in local_mischief.visits()] == [first, second]
