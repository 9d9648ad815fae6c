"""What it means to keep a release's answers."""

import numpy as np
import pytest

from tests.compatibility.record import surface
from tests.helpers import moments


def assert_kept(found, expected, where="", rtol=1e-5):
    """Everything expected is there. The tolerance is that of REML's search on another machine."""
    if isinstance(expected, dict):
        assert [key for key in found if key in expected] == list(expected), where
        for key in expected:
            assert_kept(found[key], expected[key], f"{where}/{key}", rtol)
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for k, pair in enumerate(zip(found, expected, strict=True)):
            assert_kept(*pair, f"{where}/{k}", rtol)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=rtol, abs=rtol / 10), where
    else:
        assert found == expected, where


def assert_signatures_kept(released_surface):
    current = surface()
    for name, released in released_surface.items():
        assert [argument for argument in current[name] if argument in released] == released, name
        positional = [argument for argument in released if argument[1] != "KEYWORD_ONLY"]
        assert current[name][: len(positional)] == positional, name
        assert all(new[2] is not None for new in current[name] if new not in released), name


def assert_distribution_kept(draws, released_moments):
    (found, error), (expected, its_error) = moments(draws), np.array(released_moments)
    assert (np.abs(found - expected) < 4 * np.hypot(error, its_error)).all()
