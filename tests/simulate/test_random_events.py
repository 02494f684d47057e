"""Random combinations of events, limits, areas, storage, moving load and actuators.

For more draws, set the environment variable COSIM_DRAWS to their number.
"""

import os

import pytest

from tests.support.random_events import check_draw, draw

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(int(os.environ.get("COSIM_DRAWS", "10"))))
def test_events_compose(seed, tmp_path):
    drawn = draw(seed, tmp_path)
    print(drawn.description)
    # A minute of moving load is slow in plain ANDES, so only one such draw in ten runs there too.
    load_moves = any(event.type == "load_noise" for event in drawn.study.events)
    engines = ["compiled"] if load_moves and seed % 10 else ["compiled", "andes"]
    check_draw(drawn, engines)
