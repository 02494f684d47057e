import pytest

from cosim.dispatch.solver import SETTING
from tests.support.dispatch import POUNCE


@pytest.fixture(autouse=True)
def embedded(monkeypatch):
    monkeypatch.setenv(SETTING, "embedded")


@pytest.fixture(params=["embedded", "executable"])
def route(request, monkeypatch, embedded):
    """Run the test with the embedded Ipopt, and again with an executable."""
    if request.param == "executable":
        monkeypatch.setenv(SETTING, POUNCE)
    return request.param
