"""Numbers as reports write them."""

import pytest

from cosim.report.wording import amounts, number


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (None, "–"),
        (-0.0, "0"),
        (0.35102, "0.351"),
        (999.96, "1000"),
        (123456.7, "123457"),
        (-6.9e-6, "-6.9e-6"),
        (2e12, "2e12"),
    ],
)
def test_numbers(value, text):
    assert number(value) == text


@pytest.mark.parametrize(
    ("value", "limit", "unit", "texts"),
    [
        (0.0123, 0.01, "ratio", ("1.23%", "1%")),
        (0.00100004, 0.001, "Hz", ("1.00004 mHz", "1 mHz")),
        (59.4321, 59.5, "Hz", ("59.432 Hz", "59.5 Hz")),
        (None, 100, "%", ("–", "100%")),
    ],
)
def test_a_value_and_its_limit_get_the_digits_that_tell_them_apart(value, limit, unit, texts):
    assert amounts(value, limit, unit) == texts
