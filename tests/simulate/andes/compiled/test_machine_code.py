"""The cache of machine code on disk."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


DOUBLES = """
import sys
import numpy as np
from cosim.simulate.andes.compiled import machine_code, pipeline, tracing

def double(array):
    array[:] = 2 * array

if sys.argv[1] == "other version":
    machine_code.llvmlite.__version__ += ".1"
values = np.arange(3.0)
pipeline.Pipeline([tracing.loop(double, 3, values)])()
assert values.tolist() == [0, 2, 4]
"""


def test_the_cache_serves_workers_at_once_and_survives_damage_and_other_versions(tmp_path):
    cache = tmp_path / "cache"

    def run_at_once(folder, *versions):
        """Run a process for each version. Return the content and the time of each file in the cache."""
        env = os.environ | {"COSIM_CACHE_DIR": str(folder)}
        workers = [
            subprocess.Popen([sys.executable, "-c", DOUBLES, version], env=env) for version in versions
        ]
        assert [worker.wait() for worker in workers] == [0] * len(versions)
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in cache.iterdir()}

    first = run_at_once(cache, "same", "same", "same")
    damaged, kept = first
    content = damaged.read_bytes()
    damaged.write_bytes(content[:-40] + bytes(39) + b"!")

    later = run_at_once(cache, "same", "other version")
    assert damaged.read_bytes() == content
    assert later[kept] == first[kept]
    assert len(later) == 4
    assert run_at_once(kept / "no folder can be here", "same") == later
