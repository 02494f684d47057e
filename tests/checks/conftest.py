import pytest

from tests.support.four_buses import base_study
from tests.support.grids import changed, compiled


@pytest.fixture(scope="package")
def simulator():
    """The four-bus study on the compiled engine, with a long step."""
    return compiled(changed(base_study(), simulation={"step_s": 0.1}))
