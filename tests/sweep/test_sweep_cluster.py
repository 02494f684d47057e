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

from cosim import CosimError, InputError, load_sweep, run_sweep
from cosim.cli import main
from cosim.core.versions import versions
from cosim.sweep import cluster as cluster_module
from cosim.sweep import worker as worker_module
from tests.support.sweeps import (
    Mischief,
    findings,
    has_ended,
    save_inputs,
    serial,
    small_policy,
    small_study,
    until,
    with_settings,
)

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
WITHOUT_COSIM = "import sys; sys.modules['cosim'] = None"


class Cluster:
    """A scheduler that cannot import cosim, and workers, each a process in an empty folder of its own."""

    def __init__(self, folder):
        self.folder = folder
        self.processes = []
        self.mischief = Mischief(folder / "hook")
        file = folder / "scheduler.json"
        self.scheduler = self._start(
            "scheduler", ["--port", "0", "--scheduler-file", str(file)], WITHOUT_COSIM
        )
        until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        self.client = Client(self.address, set_as_default=False)

    def _start(self, role, arguments, preamble):
        home = self.folder / f"{role}-{len(self.processes)}"
        home.mkdir()
        code = f"{preamble}\nfrom distributed.cli.dask_{role} import main; main()"
        path = os.pathsep.join(filter(None, [str(self.mischief.folder), os.environ.get("PYTHONPATH")]))
        with (home / "log").open("w") as log:
            self.processes.append(
                subprocess.Popen(
                    [sys.executable, "-c", code, *arguments, *LOOPBACK],
                    cwd=home,
                    env=os.environ | {"PYTHONPATH": path, "TMPDIR": str(home)},
                    stderr=log,
                )
            )
        return self.processes[-1]

    def add_workers(self, count, threads=1, preamble=""):
        total = len(self.client.nthreads()) + count
        arguments = [self.address, "--no-nanny", "--nthreads", str(threads)]
        workers = [self._start("worker", arguments, preamble) for _ in range(count)]
        self.client.wait_for_workers(total, timeout=240)
        return workers

    def close(self):
        self.client.close()
        for process in self.processes:
            process.kill()
            process.wait()


@pytest.fixture
def cluster(tmp_path):
    started = Cluster(tmp_path)
    yield started
    started.close()


@pytest.fixture
def background():
    executor = ThreadPoolExecutor()
    yield executor.submit
    executor.shutdown(wait=False)


def sweep(out=None, settings=None, **options):
    study = with_settings(small_study(), sweep=settings or {})
    return run_sweep(study, policy=small_policy(), out=out, **options)


def test_a_killed_client_resumes_and_a_killed_worker_costs_nothing(cluster, tmp_path, background):
    names = list(serial())
    mischief = cluster.mischief
    out = tmp_path / "out"
    workers = {worker.pid: worker for worker in cluster.add_workers(2)}
    inputs = save_inputs(tmp_path)
    study = inputs[0]
    policy = inputs[2]

    mischief.plan(dict.fromkeys(names[2:], "wait"))
    options = ["--scheduler", cluster.address, "--workers", "2", "--out", str(out)]
    client = subprocess.Popen([sys.executable, "-m", "cosim.sweep", *inputs, *options])
    cluster.processes.append(client)
    until(lambda: client.poll() is not None or len(mischief.visits()) == 4)
    assert client.poll() is None
    client.kill()
    client.wait()
    assert not (out / "sweep.json").exists()
    mischief.plan({})
    until(lambda: not any(cluster.client.run(lambda dask_worker: dask_worker.state.executing_count).values()))

    mischief.forget()
    mischief.plan({names[3]: "wait"})
    again = background(run_sweep, study, policy=policy, scheduler=cluster.address, out=out)
    [(_, simulating, its_worker)] = until(
        lambda: (again.done() and again.result()) or mischief.visits(names[3])
    )
    workers[its_worker].kill()
    until(lambda: has_ended(simulating))
    mischief.plan({})
    result = again.result(timeout=240)

    assert findings(result) == findings(load_sweep(out)) == serial()
    assert result.data["reused"] == 2
    assert {name for name, _, _ in mischief.visits()} == set(names[2:])
    assert {worker for _, _, worker in mischief.visits(names[3])} == set(workers)


def test_a_hang_a_crash_and_an_error_cost_only_themselves(cluster, tmp_path):
    names = list(serial())
    mischief = cluster.mischief
    [worker] = cluster.add_workers(1, threads=2)
    # Another user's task, which runs on the same worker throughout.
    gate = tmp_path / "gate"
    waiting = f"import os, time\nwhile not os.path.exists({str(gate)!r}): time.sleep(0.1)"
    bystander = cluster.client.submit(exec, waiting, {})
    mischief.plan({names[1]: "hang", names[2]: "crash", names[4]: "raise"})

    result = sweep(tmp_path / "out", {"timeout_s": 15.0}, scheduler=cluster.client, workers=1)

    found = findings(result)
    assert list(result.scenarios.status) == ["passed", "timeout", "error", "passed", "error"]
    assert [found[names[at]] for at in (0, 3)] == [serial()[names[at]] for at in (0, 3)]
    assert "crashed twice (signal 9" in found[names[2]]["reason"]
    assert found[names[4]]["reason"] == "ZeroDivisionError: planned"
    assert not result.passed
    assert result.scenarios.replay[names[1]].startswith("python -m cosim.validate")
    assert psutil.Process(worker.pid).children() == []
    assert cluster.client.run(lambda: "andes" in sys.modules).popitem()[1] is False
    assert bystander.status == "pending"
    gate.touch()
    assert bystander.result(timeout=60) is None
    until(lambda: cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)) == 1)


def test_a_cluster_that_cannot_serve_gets_one_message(cluster, capsys, monkeypatch, background):
    with pytest.raises(
        InputError, match=r"has had no worker for 0.5 s. Start one with 'dask worker tcp://127"
    ):
        sweep(settings={"timeout_s": 0.5}, scheduler=cluster.address, progress=True)
    assert "has no worker; waiting" in capsys.readouterr().err

    [bare] = cluster.add_workers(1, preamble=WITHOUT_COSIM)
    with pytest.raises(InputError, match=r"lacks cosim.*Install cosim .* on every worker"):
        sweep(scheduler=cluster.address)
    with pytest.raises(InputError, match="a worker listens there"):
        sweep(scheduler=next(iter(cluster.client.nthreads())))
    bare.kill()
    until(lambda: not cluster.client.nthreads())

    monkeypatch.setattr(cluster_module, "_CONNECT_S", 3.0)
    waiting = background(sweep, scheduler=cluster.address)
    until(lambda: cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)) > 1)
    cluster.client.close()
    cluster.scheduler.kill()
    with pytest.raises(CosimError, match="went away"):
        waiting.result(timeout=240)


def test_a_worker_with_other_versions_refuses(monkeypatch):
    monkeypatch.setattr(cluster_module, "versions", lambda: versions() | {"andes": "1.0"})
    with pytest.raises(InputError, match=r"it has andes 2\.\S+ where the client has 1\.0\. Install the same"):
        sweep(workers=1)


@pytest.mark.parametrize("listening", [False, True])
def test_an_address_with_no_scheduler_gets_one_message(listening, capfd):
    with socket.socket() as own, dask.config.set({"distributed.comm.timeouts.connect": "0.5s"}):
        own.bind(("127.0.0.1", 0))
        if listening:
            own.listen()
        address = f"tcp://127.0.0.1:{own.getsockname()[1]}"
        with pytest.raises(InputError, match=f"No Dask scheduler answers at '{address}'"):
            sweep(scheduler=address, progress=True)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("address", ["nonsense://127.0.0.1:1", "tcp://127.0.0.1:port"])
def test_a_malformed_address_gets_one_message(address):
    with pytest.raises(InputError, match="written like tcp://"):
        sweep(scheduler=address)


def test_the_command_tunes_sweeps_and_repeats_only_what_is_missing(tmp_path, capsys, monkeypatch):
    mischief = Mischief(tmp_path / "hook")
    monkeypatch.syspath_prepend(mischief.folder)
    monkeypatch.chdir(tmp_path)
    command = ["sweep", save_inputs(tmp_path)[0], "--policy", "none", "--workers", "1", "--load-steps", "1"]

    assert main([*command, "--json"]) == 1
    out, err = capsys.readouterr()
    report = json.loads(out, parse_constant=pytest.fail)
    assert (report["format"], report["passed"], report["reused"]) == (1, False, 0)
    [entry] = report["scenarios"]
    assert (entry["status"], entry["nadir_hz"] > 0.01) == ("failed", True)
    assert entry["replay"].endswith("--policy none")
    assert "1/1 [" in err
    assert report == load_sweep("results/small-sweep").data

    monkeypatch.setattr("cosim.sweep.workflow.tuned_gain", lambda *_, **__: pytest.fail("tuned again"))
    assert main(command) == 1
    out, err = capsys.readouterr()
    assert entry["replay"] in out
    assert "1 of 1 scenarios are already" in err
    assert len(mischief.visits()) == 1


SCRIPT = """
import asyncio, copy, json, logging, os, sys, threading, time
import dask, distributed, psutil, cosim

def state():
    loggers = [logging.getLogger(name) for name in ("", "distributed", "andes", "tornado")]
    levels = [(log.level, [(handler, handler.level) for handler in log.handlers]) for log in loggers]
    return levels, copy.deepcopy(dask.config.config), dict(os.environ)

def watch():
    while True:
        hosts.update(end.laddr.ip for end in psutil.Process().net_connections("inet"))
        time.sleep(0.5)

async def as_in_a_notebook():
    return cosim.run_sweep(study, policy=sys.argv[3], workers=2)

study = cosim.load_study(sys.argv[1], settings={"sweep": {"load_steps": 2}})
hosts, before = set(), state()
threading.Thread(target=watch, daemon=True).start()
sweep = asyncio.run(as_in_a_notebook())
assert state() == before
assert hosts == {"127.0.0.1"}, hosts
assert psutil.Process().children() == []
print(json.dumps(sweep.scenarios.nadir_hz.to_dict()))
"""


def test_a_script_without_a_main_guard_stays_on_loopback_and_leaves_no_trace(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    inputs = save_inputs(tmp_path)
    done = subprocess.run(
        [sys.executable, "script.py", *inputs], cwd=tmp_path, capture_output=True, text=True, timeout=240
    )
    assert (done.returncode, done.stderr) == (0, "")
    expected = {name: found["runs"]["policy"]["nadir_hz"] for name, found in list(serial().items())[:2]}
    assert json.loads(done.stdout) == expected
    assert {path.name for path in tmp_path.iterdir()} == {"script.py", "small.toml", "policy.json"}


def test_ctrl_c_keeps_what_is_done_and_ends_the_simulations(tmp_path, capsys, monkeypatch):
    names = list(serial())
    mischief = Mischief(tmp_path / "hook")
    monkeypatch.syspath_prepend(mischief.folder)
    mischief.plan({names[1]: "hang"})
    command = ["sweep", *save_inputs(tmp_path), "--workers", "1", "--out", str(tmp_path / "out")]

    def interrupt():
        until(lambda: mischief.visits(names[1]))
        signal.raise_signal(signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    assert main(command) == 130
    until(lambda: has_ended(mischief.visits()[0][1]))
    assert main([*command, "--load-steps", "1"]) == 0
    assert [name for name, _, _ in mischief.visits()] == names[:2]


def test_a_process_that_nobody_releases_ends_when_idle(monkeypatch):
    monkeypatch.setattr(worker_module, "_IDLE_S", 0.01)
    process = worker_module._take("abandoned")
    process.rest()
    until(lambda: has_ended(process._popen.pid))
    assert process not in worker_module._processes
