"""A cache of compiled kernels that is damaged or cannot be written."""

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from cosim.train.kernels.lanes import kernel


def doubling_kernel():
    def double(value):
        return 2 * value

    return kernel(double)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_truncated_kernel_is_compiled_and_cached_again(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert doubling_kernel()(1.5) == 3
    [path] = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:40])
    for hits in (0, 1):
        double = doubling_kernel()
        assert double(1.5) == 3
        assert sum(double.stats.cache_hits.values()) == hits


def test_a_kernel_runs_where_its_cache_cannot_be_written(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert doubling_kernel()(1.5) == 3
