"""The files of time series that a case names, which ANDES reads from disk whenever it loads the case."""

import hashlib
from pathlib import Path

from cosim.io.files import MAX_CASE_MB, read_bytes
from cosim.study.study import Study


def series_hashes(study: Study) -> dict[str, str]:
    """Return the SHA-256 of each of the case's time series as it is now, by its path in the case.

    There are none unless the study keeps the case's events, since the files otherwise change no run.
    """
    if not study.settings.case.keep_events:
        return {}
    folder = Path(study.case.path).parent
    return {
        name: hashlib.sha256(read_bytes(folder / name, max_mb=MAX_CASE_MB)).hexdigest()
        for name in study.grid.series_files
    }
