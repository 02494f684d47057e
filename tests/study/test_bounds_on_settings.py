"""No number in a study can be so large that it misleads or makes a run endless."""

import pytest

from cosim import InputError
from cosim.loading.study import read_settings
from cosim.study.settings import Settings
from tests.support.errors import refused

# Weights, seeds, ratios and a wall-clock time, of which any amount is harmless.
UNBOUNDED = {
    "control.weight",
    "meters.seed",
    "sweep.seed",
    "sweep.timeout_s",
    "swing.generator_damping_pu",
    "swing.load_damping_pu",
    "tolerances.dispatch",
    "tolerances.marginal_cost",
    "training.consensus_time_s",
    "training.cost_weight",
    "training.learning_rate",
    "training.seed",
    "training.settling_weight",
    # Held to the grid's frequency, once that is known.
    "tolerances.load_shedding_hz",
}


def huge_values():
    """Yield each numeric key's section and name, with a huge value of its type."""
    for section, table in Settings.model_fields.items():
        for key, field in getattr(table.annotation, "model_fields", {}).items():
            annotation = str(field.annotation)
            if "float" not in annotation and field.annotation is not int:
                continue
            if annotation.startswith("list"):
                yield section, key, [1e9]
            elif annotation.startswith("dict"):
                yield section, key, {"1": 1e9}
            else:
                yield section, key, 10**9


def test_every_number_of_a_study_has_a_limit():
    accepted = set()
    for section, key, value in huge_values():
        try:
            read_settings("ieee14", settings={section: {key: value}})
        except InputError as error:
            assert key in str(error)
            assert "less than" in str(error) or "1,000,000 steps" in str(error)
        else:
            accepted.add(f"{section}.{key}")
    assert accepted == UNBOUNDED


@pytest.mark.parametrize("key", ["time_s", "duration_s", "power_mw"])
def test_every_number_of_an_event_has_a_limit(key):
    ramp = {"type": "load_ramp", "bus": 3, "power_mw": 1.0, "duration_s": 1.0} | {key: 1e9}
    with refused("invalid", field=f"events[1].{key}", naming="less than or equal to 10"):
        read_settings("ieee14", settings={"events": [ramp]})
