"""Splitting a line of PSS/E's free format into its fields."""

import pytest

from cosim.io.grids.records import split_fields


@pytest.mark.parametrize("separator", [",", " ", ", "])
@pytest.mark.parametrize("comment", ["", " / the owner's, 'old' name"])
@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("'O'NEIL   '", "O'NEIL"),
        ("'O''NEIL'", "O'NEIL"),
        ("'O’NEIL'", "O'NEIL"),
        ("O'NEIL", "O'NEIL"),
        ('"O\'NEIL"', "O'NEIL"),
        ("'L'ILE D'OR'", "L'ILE D'OR"),
        ("'JAMES' PARK'", "JAMES' PARK"),
        ("''S-HEERENB'", "'S-HEERENB"),
        ("'PEAK'24'", "PEAK'24"),
        ("'A/B, C'", "A/B, C"),
        ("''", " "),
    ],
)
def test_quotes_in_a_name_shift_no_field(written, name, separator, comment):
    line = separator.join(["1", written, "230", "'G1'", "' '", "3"]) + comment
    assert split_fields(line).fields == ["1", name, "230", "G1", " ", "3"]


@pytest.mark.parametrize("line", ["1'GENCLS'1 3 0 /", "1 'GENCLS''1' 3 0 /"])
def test_quoted_fields_need_no_separator(line):
    assert split_fields(line).fields == ["1", "GENCLS", "1", "3", "0"]
