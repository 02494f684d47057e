"""The state of a training run between two epochs, as JSON."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypedDict

from cosim.core.errors import InputError
from cosim.io.files import create_atomic, read_text, read_versioned_json, write_atomic

FORMAT = 1
# What a checkpoint from another release must share with this job.
_JOB_KEYS = ("kind", "seed", "epochs", "fingerprint", "certified")
_FIRST_CHARACTERS = f'{{"format": {FORMAT}, "job":'
_REMEDY_IF_DAMAGED = "Delete it to train from the start."
_REMEDY_IF_FOREIGN = "It is left alone; give the checkpoint another name."


class Candidate(TypedDict):
    """A network's parameters at the end of an epoch, with their score on the held-out disturbances."""

    epoch: int
    score: float
    parameters: list[Any]


@dataclass
class Checkpoint:
    """All that a training run needs to go on from the end of an epoch. Its fields are the file's keys."""

    job: dict[str, Any]
    """What is being trained. A checkpoint of another job is not resumed."""
    single_gain: float
    """The tuned gain of linear DAI, in p.u./rad, from which training started."""
    history: list[float] = field(default_factory=list)
    """The training loss of each epoch so far."""
    parameters: list[Any] = field(default_factory=list)
    """The network's parameters, as nested lists."""
    moments: list[Any] = field(default_factory=list)
    """Adam's first and second moment for each parameter."""
    floor: dict[str, Any] = field(default_factory=dict)
    """The state of the constraints' penalties."""
    candidates: list[Candidate] = field(default_factory=list)
    """The parameters that did best on the held-out disturbances, the best first."""


class CheckpointFile:
    """Where one job keeps its checkpoint. It never replaces or removes a file that is not that job's.

    While another job's checkpoint has the path, this job's goes beside it, with its recipe in the name.
    """

    def __init__(self, path: Path, job: dict[str, Any]) -> None:
        self._job = job
        self._fallback_path = path.with_name(f"{path.stem}-{job['recipe'][:8]}{path.suffix}")
        self._paths = [path, self._fallback_path]

    def find(self) -> Path | None:
        """Return the file that holds this job's checkpoint. Raises if a file there is no checkpoint."""
        return next((path for path in self._paths if self._holds_this_job(path)), None)

    def load(self) -> Checkpoint | None:
        """Return the state to resume from, if there is one."""
        path = self.find()
        if path is None:
            return None
        fields = _read_fields(path)
        if not fields:  # Another run of the same job has just finished and removed it.
            return None
        try:
            return Checkpoint(**fields)
        except TypeError:
            raise InputError(
                f"{path} is not a whole checkpoint. {_REMEDY_IF_DAMAGED}", kind="unreadable", file=path
            ) from None

    def save(self, state: Checkpoint) -> None:
        """Replace this job's checkpoint, or create it under the first name that is free."""
        text = json.dumps({"format": FORMAT, **asdict(state)})
        existing = self.find()
        if existing is not None:
            write_atomic(existing, text)
            return
        for path in self._paths:
            if create_atomic(path, text) or self._holds_this_job(path):
                return
        raise InputError(
            f"{self._fallback_path} is another training's checkpoint. Move it away.",
            kind="conflict",
            file=self._fallback_path,
        )

    def remove(self) -> None:
        """Delete this job's checkpoint, and no other."""
        for path in self._paths:
            if self._holds_this_job(path):
                path.unlink(missing_ok=True)

    def _holds_this_job(self, path: Path) -> bool:
        saved_job = _read_fields(path).get("job", {})
        if saved_job.get("release") == self._job["release"]:
            return bool(saved_job == self._job)
        # Another release's recipe always differs, and its checkpoints still resume.
        return all(saved_job.get(key) == self._job.get(key) for key in _JOB_KEYS)


def _read_fields(path: Path) -> dict[str, Any]:
    """Return a checkpoint's fields, or none if there is no such file."""
    try:
        remedy = _REMEDY_IF_DAMAGED if _begins_like_a_checkpoint(path) else _REMEDY_IF_FOREIGN
        fields = read_versioned_json(path, kind="checkpoint", version=FORMAT, remedy=remedy)
    except InputError:
        if path.exists():
            raise
        return {}
    if not isinstance(fields.get("job"), dict):
        raise InputError(
            f"{path} exists and is not a checkpoint. {_REMEDY_IF_FOREIGN}", kind="unreadable", file=path
        )
    del fields["format"]
    return fields


def _begins_like_a_checkpoint(path: Path) -> bool:
    """Return whether cosim may have written the file, even if it was cut short."""
    beginning = read_text(path)[: len(_FIRST_CHARACTERS)]
    return _FIRST_CHARACTERS.startswith(beginning)
