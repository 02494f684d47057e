import pytest

from tests.support.reports import kundur_report


@pytest.fixture(scope="session")
def report():
    return kundur_report()
