from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bayes_aplm as ba
from bayes_aplm.bayesian.nuts._collapsed import _evaluator
from bayes_aplm.design.table._clusters import Grouping
from bayes_aplm.families import Gaussian
from bayes_aplm.working._model import Resample, WorkingModel
from tests import dense
from tests.helpers import COVARIANCES, model, ragged

UNEQUAL = [{}, {"weights": "w"}, {"variance_by": "g"}, {"weights": "w", "variance_by": "g"}]


def unequal_columns(data, options, rng):
    columns = {"w": rng.choice([2.0, 8.0], len(data)), "g": rng.choice(list("abc"), len(data))}
    return data.assign(**{name: columns[name] for name in options.values()})


def setting(name, seed):
    """A structure on ragged clusters at a random θ, with its dense matrix."""
    data, rng = ragged(30, seed % 7, shared=name == "unstructured"), np.random.default_rng(seed)
    data = unequal_columns(data, UNEQUAL[seed % 4], rng)
    aplm = model(data, "y ~ x1", name, **UNEQUAL[seed % 4])
    structure = aplm._covariance._bind(aplm._design.schedule, 1.0)
    theta = np.array(
        [
            rng.uniform(0.9 * p.lower, 0.9)
            if p.kind in ("correlation", "cosine")
            else rng.lognormal()
            for p in structure.parameters
        ]
    )
    named = {key: value[0] for key, value in structure.report(theta[None]).items()}
    return (
        structure,
        theta,
        aplm._design.rows.clusters,
        dense.covariance_matrix(name, named, data),
        rng,
    )


@pytest.mark.parametrize("name", COVARIANCES)
@given(seed=st.integers(0, 10**6))
def test_whitening_and_cross_products_match_the_dense_matrix(name, seed):
    structure, theta, clusters, v, rng = setting(name, seed)
    matrix, root = rng.standard_normal((len(v), 4)), np.linalg.cholesky(v)
    white, diagonal = structure.whiten(theta, matrix, clusters)
    assert_allclose(root @ white, matrix, atol=1e-8)
    assert_allclose(diagonal, np.diag(root), rtol=1e-8)
    gram, log_det, _ = structure.gram(theta, *structure.reduce(matrix, clusters))
    assert_allclose(gram, matrix.T @ np.linalg.solve(v, matrix), rtol=1e-7, atol=1e-7)
    assert_allclose(log_det, np.linalg.slogdet(v)[1], rtol=1e-8, atol=1e-8)
    assert_allclose(structure.colour(theta, matrix[:, 0], clusters), root @ matrix[:, 0], atol=1e-8)
    tripled = SimpleNamespace(design=SimpleNamespace(family=Gaussian().standardised(0.0, 3.0)))
    errors = WorkingModel(
        tripled, structure, Resample(Grouping(clusters, clusters), matrix[:, :1], None)
    )
    total = errors.log_densities(theta, np.zeros(0)).sum()
    assert_allclose(total, stats.multivariate_normal.logpdf(3 * matrix[:, 0], cov=9 * v), rtol=1e-7)


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.parametrize("seed", range(4))
def test_collapsed_density_matches_scipy_and_its_gradient_finite_differences(name, seed):
    structure, theta, clusters, v, rng = setting(name, seed)
    matrix, owners = rng.standard_normal((len(v), 7)), np.array([0, 1, 2, 3, 3, 3])
    point, reduced = np.r_[theta, 2.0, 0.0, 0.05, 0.7], structure.reduce(matrix, clusters)

    def evaluate(at):
        return _evaluator(structure.arithmetic)(
            at[: len(theta)], at[len(theta) :], owners, *reduced
        )

    scaled = matrix[:, :-1] * point[len(theta) :][owners]
    expected = stats.multivariate_normal.logpdf(matrix[:, -1], cov=v + scaled @ scaled.T)
    assert_allclose(evaluate(point)[0] - len(v) / 2 * np.log(2 * np.pi), expected, rtol=1e-9)
    steps = 1e-6 * np.eye(len(point))
    slopes = [(evaluate(point + step)[0] - evaluate(point - step)[0]) / 2e-6 for step in steps]
    # Central differences of a density near 1e3 carry rounding error of about 1e-7.
    assert_allclose(evaluate(point)[1:], slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["car1", "rsm", "unstructured", "slopes"])
@pytest.mark.parametrize(("times", "unequal"), [("regular", 0), ("irregular", 0), ("regular", 3)])
def test_pooled_schedules_and_blocks_change_neither_density_nor_gradient(name, times, unequal):
    """The reference adds up each cluster's dense matrix, over rows enough for several blocks."""
    data = ba.datasets.simulate(3_000, 1, cluster_size=(1, 5), times=times)
    if name == "unstructured":
        data = data.assign(time=data.groupby("id").cumcount()).sample(frac=0.8, random_state=0)
    data = unequal_columns(data, UNEQUAL[unequal], rng := np.random.default_rng(0))
    design = model(data, "y ~ x1", name, **UNEQUAL[unequal])._design
    structure = ba.covariance._REGISTRY[name]()._bind(design.schedule, 1.0)
    theta, clusters = rng.uniform(0.2, 0.6, len(structure.parameters)), design.rows.clusters
    matrix, adjoint = rng.standard_normal((design.n_rows, 6)), np.tril(rng.normal(size=(6, 6)))

    def reference(theta):
        gram, log_det = 0, 0
        for rows in clusters.by_size:
            v = structure.dense(theta[None], structure.points(clusters)[rows])[0]
            gram += np.einsum("imp,imq->pq", matrix[rows], np.linalg.solve(v, matrix[rows]))
            log_det += np.linalg.slogdet(v)[1].sum()
        return gram, log_det, np.trace(adjoint @ gram @ adjoint.T) + log_det

    reduced = structure.reduce(matrix, clusters)
    if times == "regular" and name != "slopes" and not unequal:
        assert len(reduced.table) < len(matrix) / 3
    gram, log_det, tape = structure.gram(theta, *reduced)
    assert_allclose(gram, reference(theta)[0], atol=1e-7)
    assert_allclose(log_det, reference(theta)[1], rtol=1e-10)
    steps = 1e-5 * np.eye(len(theta))
    slopes = [(reference(theta + h)[2] - reference(theta - h)[2]) / 2e-5 for h in steps]
    assert_allclose(structure.gradient(theta, *reduced, tape, adjoint), slopes, rtol=1e-6)


def test_an_invalid_covariance_has_density_minus_infinity():
    structure, _, clusters, v, rng = setting("exchangeable", 0)
    reduced = structure.reduce(rng.standard_normal((len(v), 2)), clusters)
    out = _evaluator(structure.arithmetic)(
        np.array([1, -0.9]), np.ones(1), np.zeros(1, int), *reduced
    )
    assert out.tolist() == [-np.inf, 0, 0, 0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ba.covariance.AR1(rho=1), "rho must be a finite number above -1 and below 1"),
        (lambda: ba.covariance.CAR1(decay=0), "decay must be"),
        (lambda: ba.covariance.Exchangeable(variance="1"), "variance must be"),
        (lambda: ba.covariance.RSM(noise=0, serial=0), "singular"),
        (lambda: model(ragged(), covariance=ba.covariance.Exchangeable(rho=-0.5)), "exceed -0.2"),
        (lambda: model(ragged(), covariance=ba.covariance.AR1), r"write AR1\(\)"),
        (lambda: model(ragged(), covariance="rsm", time=None), "time="),
        (lambda: model(ragged(), covariance="unstructured"), "at most 20 distinct visit"),
    ],
)
def test_bad_parameters_are_refused(make, message):
    with pytest.raises(ba.APLMError, match=message):
        make()
