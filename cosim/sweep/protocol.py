"""The messages between a sweep, a Dask worker and its simulation processes.

A worker sends pickled requests to a process's standard input: first (versions, pickled job), and then
(pickled scenario, timeout) for each scenario. The process answers each with one line of JSON, which the
worker passes on to the sweep. Answers are plain dicts, so that Dask's scheduler needs no cosim.
"""

from typing import Any, TypedDict

from cosim.core.errors import InputError

ANSWER_PREFIX = "cosim-answer "
"""Marks the line that holds an answer."""


class Answer(TypedDict, total=False):
    """The reply to one request. It has one of these keys, and `details` beside a refusal."""

    ready: bool
    """The process has loaded the study."""
    finding: dict[str, Any]
    """The scenario's result."""
    error: str
    """The scenario raised this error."""
    timeout: bool
    """The process took too long, and was killed."""
    crash: str
    """The process died in this way."""
    refusal: str
    """The worker can run no scenario of this sweep, for this reason."""
    details: dict[str, Any]
    """The kind, file, field and line of the `InputError` behind a refusal."""


def refusal(message: str, cause: Exception | None = None) -> Answer:
    """Return the answer that stops a sweep. If its cause is an `InputError`, that error's fields go along."""
    if not isinstance(cause, InputError):
        return Answer(refusal=message)
    details = {"kind": cause.kind, "file": cause.file, "field": cause.field, "line": cause.line}
    return Answer(refusal=message, details=details)


def refusal_error(answer: Answer) -> InputError:
    """Return the error that the sweep raises for a worker's refusal."""
    details = answer.get("details", {})
    return InputError(
        answer["refusal"],
        kind=details.get("kind", "unsupported"),
        file=details.get("file"),
        field=details.get("field"),
        line=details.get("line"),
    )
