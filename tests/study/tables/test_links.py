"""The table of communication links, read and written."""

import pytest

from cosim.study.tables.links import links_csv
from tests.support.errors import refused
from tests.support.tables import BUSES, links_of


def test_links_have_no_direction_and_read_back():
    first = links_of("From;To;Weight\n30;1;0,5\n2;Süd;\n1;30;0,5\n=A1;#3;2\n")
    second = links_of(links_csv(first, BUSES))
    for graph in (first, second):
        assert graph.links.tolist() == [[0, 2], [1, 4], [5, 6]]
        assert graph.weights.tolist() == [0.5, 1, 2]


@pytest.mark.parametrize(
    ("rows", "kind", "field", "line", "naming"),
    [
        ("1,1,1", "invalid", "to_bus", 2, "bus 1"),
        ("1,9,1", "unknown", "to_bus", 2, ["'9'", "with a unit"]),
        ("1,2,-1", "invalid", "weight", 2, "'-1'"),
        ("1,2,1\n2,1,3", "duplicate", "weight", 3, "row 2"),
    ],
)
def test_a_wrong_link_is_refused(rows, kind, field, line, naming):
    with refused(kind, file="t.csv", field=field, line=line, naming=naming):
        links_of("from_bus,to_bus,weight\n" + rows)
