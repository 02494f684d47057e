"""The state of a training run between two epochs, as JSON."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from cosim.core.errors import InputError
from cosim.io.files import create_atomic, read_text, read_versioned_json, write_atomic

FORMAT = 1
_JOB_KEYS = ("kind", "seed", "epochs", "fingerprint", "certified")
_REMEDY = "Delete it to train from the start."
_FIRST_CHARACTERS = f'{{"format": {FORMAT}, "job":'


@dataclass
class Checkpoint:
    job: dict[str, Any]
    """What is being trained. A checkpoint of another job is not resumed."""
    single_gain: float
    history: list[float] = field(default_factory=list)
    """The training loss of each epoch so far."""
    parameters: list[Any] = field(default_factory=list)
    moments: list[Any] = field(default_factory=list)
    """Adam's two, for each parameter."""
    floor: dict[str, Any] = field(default_factory=dict)
    candidates: list[dict[str, Any]] = field(default_factory=list)
    """The parameters that did best on the held-out disturbances, the best first."""


class CheckpointFile:
    """Where one job keeps its checkpoint. It never replaces or removes a file that is not that job's.

    While another job's checkpoint has the path, this job's goes beside it, with its recipe in the name.
    """

    def __init__(self, path: Path, job: dict[str, Any]) -> None:
        self._job = job
        self._paths = [path, path.with_name(f"{path.stem}-{job['recipe'][:8]}{path.suffix}")]

    def find(self) -> Path | None:
        """Return the file that holds this job's checkpoint. Raises if a file there is no checkpoint."""
        return next((path for path in self._paths if self._is_own(path)), None)

    def load(self) -> Checkpoint | None:
        """Return the state to resume from, if there is one."""
        path = self.find()
        if path is None:
            return None
        fields = _read(path)
        if not fields:
            return None
        try:
            return Checkpoint(**fields)
        except TypeError:
            raise InputError(
                f"{path} is not a whole checkpoint. {_REMEDY}", kind="unreadable", file=path
            ) from None

    def save(self, state: Checkpoint) -> None:
        text = json.dumps({"format": FORMAT, **asdict(state)})
        own = self.find()
        if own is not None:
            write_atomic(own, text)
            return
        for path in self._paths:
            if create_atomic(path, text) or self._is_own(path):
                return
        raise InputError(
            f"{self._paths[-1]} is another training's checkpoint. Move it away.",
            kind="conflict",
            file=self._paths[-1],
        )

    def remove(self) -> None:
        for path in self._paths:
            if self._is_own(path):
                path.unlink(missing_ok=True)

    def _is_own(self, path: Path) -> bool:
        saved = _read(path).get("job", {})
        if saved.get("release") == self._job["release"]:
            return bool(saved == self._job)
        # Another release's recipe always differs, and its checkpoints still resume.
        return all(saved.get(key) == self._job.get(key) for key in _JOB_KEYS)


def _read(path: Path) -> dict[str, Any]:
    """Return a checkpoint's fields, or none if there is no such file."""
    foreign = "It is left alone; give the checkpoint another name."
    try:
        is_ours = _FIRST_CHARACTERS.startswith(read_text(path)[: len(_FIRST_CHARACTERS)])
        data = read_versioned_json(
            path, kind="checkpoint", version=FORMAT, remedy=_REMEDY if is_ours else foreign
        )
    except InputError:
        if path.exists():
            raise
        return {}
    if not isinstance(data.get("job"), dict):
        raise InputError(f"{path} exists and is not a checkpoint. {foreign}", kind="unreadable", file=path)
    del data["format"]
    return data
