"""Random combinations of events, limits, areas, storage, moving load and actuators.

For more draws, set the environment variable COSIM_DRAWS to their number.
"""

import os

import pytest

from tests.support.random_events import check_draw, draw


@pytest.mark.parametrize("seed", range(int(os.environ.get("COSIM_DRAWS", "10"))))
def test_events_compose(seed, tmp_path):
    drawn = draw(seed, tmp_path)
    print(drawn.description)
    check_draw(drawn)
