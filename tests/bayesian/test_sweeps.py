"""The Metropolis sweeps over the scales, against a dense likelihood that is found afresh."""

import numpy as np
import pytest
from scipy import stats

from bayes_aplm.bayesian.chains._heredity import Heredity
from bayes_aplm.bayesian.chains._sweeps import sweep_scales


@pytest.mark.parametrize("needs", [{}, {3: [[1], [2]]}, {1: [[2, 3]]}], ids=str)
@pytest.mark.parametrize("tries", [1, 4])
@pytest.mark.parametrize("sizes", [(1, 1, 1, 1), (2, 1, 3, 5), (1, 6, 1, 30), (1, 40, 1, 25)])
def test_each_move_is_judged_as_the_dense_likelihood_would(sizes, tries, needs):
    rng = np.random.default_rng(0)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.standard_normal((80, len(owners)))
    y = x @ rng.normal(0, 0.1, len(owners)) + rng.standard_normal(80)
    shape = 40, len(sizes) - 1
    proposals = rng.exponential(0.1, shape) * (rng.random(shape) < 0.7)
    exponentials = rng.standard_exponential(shape)

    def likelihood(own):
        scales = own.copy()
        for g, margins in needs.items():
            scales[g] = min(own[g], *(16 * own[either].max() for either in margins))
        return stats.multivariate_normal(cov=np.eye(80) + x * scales[owners] ** 2 @ x.T).logpdf(y)

    start = np.array([5.0, 0.0, 0.2, 0.0])
    expected, taken, moves = start.copy(), np.full(shape[1], -1), 0
    for sweep in range(0, len(proposals), tries):
        for g, row in np.ndindex(shape[1], tries):
            new = expected.copy()
            new[1 + g] = proposals[sweep + row, g]
            gain = likelihood(new) - likelihood(expected)
            if (new != expected).any() and gain > -exponentials[sweep + row, g]:
                expected, taken[g], moves = new, sweep + row, moves + 1

    both = np.column_stack([x, y])
    assert 10 < moves < proposals.size - 5
    heredity = Heredity.of(needs, np.zeros(len(sizes)))
    found = sweep_scales(both.T @ both, start, owners, heredity, proposals, exponentials, tries)
    np.testing.assert_array_equal(found, taken)
    np.testing.assert_array_equal(start, expected)
