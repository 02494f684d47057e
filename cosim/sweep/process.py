"""The simulation process that a worker starts. `protocol` describes its requests and answers."""

import contextlib
import faulthandler
import json
import os
import pickle
import queue
import signal
import socket
import threading
from typing import Any, TextIO

from cosim.core.collector import rare_collections
from cosim.core.errors import CosimError, InputError
from cosim.core.versions import versions
from cosim.sweep.protocol import ANSWER_PREFIX, Answer, refusal

_STDIN = 0
_STDOUT = 1
_STDERR = 2
_WATCHDOG_GRACE_S = 5.0


def serve() -> None:
    """Load the sweep's study, and then run scenarios until standard input closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = _reserve_stdout()
    # Before the listener starts: on Windows, loading NumPy can deadlock while a thread waits on a pipe.
    with contextlib.suppress(Exception):  # The import below meets any error again, and reports it.
        import cosim.sweep.runner  # noqa: F401
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()

    client_versions, pickled_job = requests.get()
    try:
        _require_versions(client_versions)
        from cosim.sweep.runner import Runner

        runner = Runner(pickle.loads(pickled_job))
    except Exception as error:
        message = f"The worker on {socket.gethostname()} cannot run this sweep: {_describe(error)}"
        _send(answers, refusal(message, error))
        return
    _send(answers, Answer(ready=True))

    while True:
        pickled_scenario, timeout_s = requests.get()
        # The worker keeps the time. Should it be gone, this watchdog ends even a loop in native code.
        faulthandler.dump_traceback_later(timeout_s + _WATCHDOG_GRACE_S, exit=True)
        try:
            finding = runner.run(pickle.loads(pickled_scenario))
            _send(answers, Answer(finding=finding.model_dump()))
        except Exception as error:
            _send(answers, Answer(error=_describe(error)))
        faulthandler.cancel_dump_traceback_later()


def _reserve_stdout() -> TextIO:
    """Return standard output for the answers alone. Whatever libraries print goes to standard error."""
    answers = os.fdopen(os.dup(_STDOUT), "w")
    os.dup2(_STDERR, _STDOUT)
    return answers


def _send(answers: TextIO, answer: Answer) -> None:
    print(f"\n{ANSWER_PREFIX}{json.dumps(answer)}", file=answers, flush=True)


def _listen(requests: "queue.SimpleQueue[Any]") -> None:
    """Queue the worker's requests, and exit as soon as the worker is gone, however it ended."""
    try:
        # Not sys.stdin, whose lock Python takes on its way out.
        with os.fdopen(os.dup(_STDIN), "rb") as stream:
            while True:
                requests.put(pickle.load(stream))
    finally:
        os._exit(0)


def _require_versions(client_versions: dict[str, str]) -> None:
    differences = []
    for name, client_version in client_versions.items():
        local_version = versions().get(name)
        if local_version != client_version:
            differences.append(f"{name} {local_version} where the client has {client_version}")
    if differences:
        raise InputError(
            f"it has {', and '.join(differences)}. Install the same versions on every worker, "
            "or restart Python if they have just changed.",
            kind="conflict",
        )


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, CosimError) else f"{type(error).__name__}: {error}"


if __name__ == "__main__":
    with rare_collections():
        serve()
