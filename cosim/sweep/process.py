"""The process in which a worker simulates. It reads requests on standard input and answers each in one line.

The first request is (versions, pickled job), and each later one (pickled scenario, timeout).
"""

import contextlib
import faulthandler
import json
import os
import pickle
import queue
import signal
import socket
import threading
from typing import Any

from cosim.core.collector import rare_collections
from cosim.core.errors import CosimError
from cosim.core.versions import versions

ANSWER = "cosim-answer "
_GRACE_S = 5.0


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Whatever a library prints, even from native code, stays out of the answers.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    # Before the listener starts: on Windows, loading NumPy can deadlock while a thread waits on a pipe.
    with contextlib.suppress(Exception):  # The import below meets it again, and reports it.
        import cosim.sweep.runner  # noqa: F401
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()

    def answer(**fields: Any) -> None:
        print(f"\n{ANSWER}{json.dumps(fields)}", file=answers, flush=True)

    expected, job = requests.get()
    try:
        _require(expected)
        from cosim.sweep.runner import Runner

        runner = Runner(pickle.loads(job))
    except Exception as error:
        answer(refusal=f"The worker on {socket.gethostname()} cannot run this sweep: {_describe(error)}")
        return
    answer(ready=True)

    while True:
        scenario, timeout_s = requests.get()
        # The worker keeps the time. Should it be gone, this watchdog ends even a loop in native code.
        faulthandler.dump_traceback_later(timeout_s + _GRACE_S, exit=True)
        try:
            answer(finding=runner.run(pickle.loads(scenario)).model_dump())
        except Exception as error:
            answer(error=_describe(error))
        faulthandler.cancel_dump_traceback_later()


def _listen(requests: "queue.SimpleQueue[Any]") -> None:
    """End with the worker, however that ends."""
    try:
        # Not sys.stdin, whose lock Python takes on its way out.
        with os.fdopen(os.dup(0), "rb") as stream:
            while True:
                requests.put(pickle.load(stream))
    finally:
        os._exit(0)


def _require(expected: dict[str, str]) -> None:
    differences = [
        f"{name} {found} where the client has {version}"
        for name, version in expected.items()
        if (found := versions().get(name)) != version
    ]
    if differences:
        raise CosimError(
            f"it has {', and '.join(differences)}. Install the same versions on every worker, "
            "or start Python anew if they have just changed."
        )


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, CosimError) else f"{type(error).__name__}: {error}"


if __name__ == "__main__":
    with rare_collections():
        serve()
