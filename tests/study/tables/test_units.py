"""The unit table: its costs, limits and actuators, read and written."""

import numpy as np
import pandas as pd
import pytest
import sympy
from numpy.testing import assert_allclose

from cosim.study.tables.units import units_csv
from tests.support.errors import refused
from tests.support.tables import BUSES, units_of


def test_settings_fill_what_the_table_leaves_out():
    units = units_of("bus cost\n2   8\n1   27\n", cost_power=4, actuator="governor")
    assert_allclose(units.costs.zeta, [2, 3])
    assert units.governed.all()
    assert not units.limited.any()


@pytest.mark.parametrize(
    ("text", "kind", "field", "line", "naming"),
    [
        ("bus,cost\n1,1\n\n2,1\n1.0,2\n", "duplicate", "bus", 5, ["bus 1", "row 2"]),
        ("bus,cost\n,1\n", "missing", "bus", 2, ()),
        ("bus,cost\n99,1\n", "unknown", "bus", 2, "'99'"),
        ("bus,a,b\n1,1,\n", "missing", "b", 2, ()),
        ("bus,cost,min_mw\n1,1,20\n", "invalid", "min_mw", 2, ["'20'", "changes from the schedule"]),
        ("bus,cost,max_mw\n1,1,-1\n", "invalid", "max_mw", 2, ["'-1'", "changes from the schedule"]),
        ("bus,cost,min_mw,max_mw\n1,1,0,0\n", "invalid", "max_mw", 2, "min_mw"),
        ("bus,cost,actuator\n1,1,govenor\n", "unknown", "actuator", 2, "Did you mean 'governor'"),
    ],
)
def test_a_wrong_row_is_refused(text, kind, field, line, naming):
    with refused(kind, file="t.csv", field=field, line=line, naming=naming):
        units_of(text)


@pytest.mark.parametrize(
    ("text", "kind", "field", "naming"),
    [
        ("bus,a ($/MW2h),b (€/MWh)\n1,1,1\n", "conflict", "b", "currency"),
        ("bus,cost,b\n1,1,1\n", "conflict", None, "'cost' and 'b'"),
        ("bus,b\n1,1\n", "missing", "a", ()),
        ("bus,scale\n1,1\n", "conflict", "scale", "cost_function"),
        ("bus,cost\n", "missing", None, "no units"),
    ],
)
def test_a_table_without_one_form_of_costs_is_refused(text, kind, field, naming):
    with refused(kind, file="t.csv", field=field, naming=naming):
        units_of(text)


@pytest.mark.parametrize("columns", [["cost"], ["cost", "constant"], ["a", "b"], ["scale"]])
def test_written_units_read_back(columns):
    rng = np.random.default_rng(0)
    function = sympy.cosh if columns == ["scale"] else None
    table = pd.DataFrame({name: rng.uniform(0.1, 30, len(BUSES)) for name in [*columns, "max_mw"]})
    first = units_of(table.assign(bus=BUSES, min_mw=-7.0, actuator="governor"), function, cost_power=4)
    second = units_of(units_csv(first), function, cost_power=4)
    assert first.buses == BUSES
    assert second.buses == BUSES
    assert second.governed.all()
    for name in ("zeta", "offset", "constant"):
        assert_allclose(getattr(second.costs, name), getattr(first.costs, name), rtol=1e-14)
    assert_allclose([second.min_pu, second.max_pu], [first.min_pu, first.max_pu], rtol=1e-14)
