"""Every public call says what it takes, gives and raises, with an example that runs."""

import doctest
import inspect
import re
from functools import cache
from importlib.metadata import version

import pytest

import cosim
from cosim.loading import study as loading

METHODS = {
    "Policy": (
        "linear",
        "from_function",
        "from_breakpoints",
        "__call__",
        "slope",
        "state",
        "proportional",
        "breakpoints",
        "save",
    ),
    "Report": ("save", "plot"),
    "Sweep": ("save",),
    "Lyapunov": ("value", "derivative", "trajectory"),
    "Rollout": ("__call__", "disturbances", "network", "loss", "penalty", "policy"),
}
FUNCTIONS = [name for name in cosim.__all__ if inspect.isfunction(getattr(cosim, name))]
CALLS = {name: getattr(cosim, name) for name in (*FUNCTIONS, "Lyapunov", "Rollout")} | {
    f"{owner}.{name}": getattr(getattr(cosim, owner), name)
    for owner, names in METHODS.items()
    for name in names
}
# The example of load_sweep reads what that of run_sweep has written.
EXAMPLES = [name for name in cosim.__all__ if ">>>" in getattr(cosim, name).__doc__ and name != "load_sweep"]


@pytest.mark.parametrize("name", CALLS)
def test_a_public_call_has_types_and_a_whole_docstring(name):
    text = inspect.getdoc(CALLS[name])
    signature = inspect.signature(CALLS[name])
    parameters = [parameter for key, parameter in signature.parameters.items() if key != "self"]
    assert re.findall(r"(?m)^    (\w+):", text.partition("Args:")[2].partition("\n\n")[0]) == [
        parameter.name for parameter in parameters
    ]
    assert ("Returns:" in text) == (signature.return_annotation is not None)
    for hint in (signature.return_annotation, *(parameter.annotation for parameter in parameters)):
        # Any is left only as the element type of a NumPy array.
        assert hint is not signature.empty
        assert "Any" not in re.sub(r"tuple\[typing.Any, ...\]|dtype\[typing.Any\]", "", str(hint))
    if "." in name:
        method = name.partition(".")[2]
        assert method == "__call__" or any(
            f".{method}(" in getattr(cosim, each).__doc__ for each in cosim.__all__
        )
    else:
        assert "Raises:" in text
        assert ">>>" in text


_loaded = cache(loading.load_study)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(loading, "load_study", _loaded)
    monkeypatch.setattr(cosim, "load_study", _loaded.__wrapped__, raising=False)
    for each in (name, "load_sweep") if name == "run_sweep" else (name,):
        test = doctest.DocTestParser().get_doctest(
            getattr(cosim, each).__doc__, {"cosim": cosim}, each, None, 0
        )
        report = []
        assert doctest.DocTestRunner().run(test, out=report.append).failed == 0, "".join(report)


def test_the_version_is_the_installed_one():
    assert cosim.__version__ == version("cosim")
