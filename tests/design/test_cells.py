"""Hollow cells, against a count by pandas."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from bayes_aplm.design.formula._cells import has_hollow_cell


@given(st.integers(0, 10_000), st.integers(6, 30), st.integers(1, 3))
def test_a_cell_is_hollow_if_it_has_too_few_distinct_values(seed, rows, width):
    rng = np.random.default_rng(seed)
    group = pd.Series(pd.Categorical(rng.integers(0, 3, rows), [0, 1, 2]))
    numbers = rng.integers(0, 5, (rows, width)).astype(float)
    counts = pd.DataFrame(numbers).groupby(group, observed=False).nunique().max(axis=1)
    assert has_hollow_cell(["g", "x"], {"g": group, "x": numbers}) == (counts <= width).any()
