import pytest

from comparisons.thin_designs import subjects
from tests.design.shared import trial


@pytest.fixture
def weekly():
    return trial()


@pytest.fixture
def curved():
    return subjects(0, 60).eval("y = y + week ** 2")
