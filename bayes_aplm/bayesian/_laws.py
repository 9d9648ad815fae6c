"""The law of the data in each draw: what `loo`, the trace and the predictive checks need."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import special

from bayes_aplm.bayesian._hierarchy import Hierarchy
from bayes_aplm.bayesian.generative._latent import Latent, LatentDraws
from bayes_aplm.core._outside import needs_code
from bayes_aplm.core._types import Floats
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.covariance._structure import Structure
from bayes_aplm.errors import APLMError
from bayes_aplm.response._links import NUMPY
from bayes_aplm.results._uncertainty import Draws
from bayes_aplm.storage._tags import stored
from bayes_aplm.working._model import WorkingModel

_NODES = {1: 15, 2: 7}
"""Of Gauss–Hermite quadrature, along each of a subject's effects."""
_STEP = 1e-3


class Law:
    """Normal errors with the covariance V(θ)."""

    lacks_likelihood = ""
    """If a unit has none that can be computed, the reason and the alternative."""
    quasi = False
    is_working = True
    """Whether the `parameters` are those of the covariance that a fit has."""
    remarks: tuple[str, ...] = ()
    covariance_remarks: tuple[str, ...] = ()
    """For the summary. The second replace those on the working covariance."""

    def __init__(self, model: WorkingModel, draws: Draws) -> None:
        self.model, self.draws = model, draws
        self.structure: Structure = model.structure
        """The structure whose parameters have the priors."""
        self.theta: Floats | None = draws.theta
        """The draws of those parameters; None if the priors are not the library's."""

    @cached_property
    def parameters(self) -> dict[str, Floats]:
        """The draws of all that is not a coefficient or a prior's scale, in the data's units.

        With imputed tables, the draws take the tables in turn, and move by their REML estimates.
        """
        found = self.structure.report(self.draws.theta)
        if len(self.draws.imputed_theta) > 1:
            estimates = self.structure.report(self.draws.imputed_theta).items()
            for (name, own), parameter in zip(estimates, self.structure.parameters, strict=True):
                moved = found[name] + np.resize(own - own[0], len(found[name]))
                found[name] = np.clip(moved, *parameter.limits)
        return found

    def describe_priors(self, hierarchy: Hierarchy) -> list[str]:
        """Sentences on the priors of the `parameters`."""
        return hierarchy.theta.describe()

    def log_likelihood(self, s: int) -> Floats:
        """The log-likelihood of each independent unit in draw s, in the data's units."""
        return self.model.log_densities(self.draws.theta[s], self.draws.coefficients[s])

    def errors(self, s: int, rng: np.random.Generator) -> Floats:
        """The Pearson residuals of a replicate of the data."""
        if self.model.design.lacks_likelihood:
            raise APLMError(self.lacks_likelihood)
        return self.model.draw_errors(self.draws.theta[s], rng)

    def replicate(self, s: int, rng: np.random.Generator) -> Floats:
        """A new response for the same rows."""
        means = self.model.means(self.draws.coefficients[s])
        return self.model.design.family.response(means, self.errors(s, rng))


class NoLaw(Law):
    """A quasi-posterior under a link describes means and covariances alone."""

    quasi = True
    remarks = ("The likelihood is the normal one of the estimating equations' working regression.",)
    lacks_likelihood = (
        "This quasi-posterior describes the means and a working covariance, and has no law for the "
        "data. For loo and predictive checks, sample with trust_covariance=True."
    )

    def errors(self, s: int, rng: np.random.Generator) -> Floats:
        raise APLMError(self.lacks_likelihood)


class LatentLaw(Law):
    """The law of the generative model, in which a subject's rows share a latent process."""

    is_working = False
    covariance_remarks = (
        "These describe a latent Gaussian process that a subject's rows share, on the probit scale "
        "for a binomial response and else on the log scale. They are not the fit's working "
        "covariance. The coefficients are still marginal.",
    )

    def __init__(self, model: WorkingModel, draws: Draws, latent: Latent, own: LatentDraws) -> None:
        super().__init__(model, draws)
        self.family, self.structure = model.design.family, latent.structure
        self.latent, self.own, self.theta = latent, own, own.theta
        if latent.nested:
            self.lacks_likelihood = (
                "Under a link, the likelihood of an outer unit cannot be integrated, so there is "
                "no loo. Use predictive_checks."
            )
        elif latent.serial:
            self.lacks_likelihood = (
                "With a serial latent process, a subject's likelihood cannot be integrated. For "
                "loo, use covariance='exchangeable' or 'slopes'. predictive_checks works with all."
            )

    @cached_property
    def parameters(self) -> dict[str, Floats]:
        dispersion = {"dispersion": self.own.dispersion} if self.family.dispersed else {}
        return self.latent.parameters(self.own.theta) | dispersion

    def describe_priors(self, hierarchy: Hierarchy) -> list[str]:
        prior = hierarchy.priors.covariance
        text = f"Root of the dispersion: half Student t({prior.df:g}), spread {prior.scale:g}."
        return super().describe_priors(hierarchy) + ([text] if self.family.dispersed else [])

    def log_likelihood(self, s: int) -> Floats:
        """Each subject's, by adaptive Gauss–Hermite quadrature over their standard normals u."""
        clusters, size = self.model.grouping.clusters, self.latent.effects
        time, member = self.structure.coordinates(clusters), clusters.membership
        loadings = np.reshape(self.latent.loadings(self.own.theta[s], time), (size, len(time))).T
        predictor, variance = self._predictor(s), (loadings**2).sum(axis=1)

        def by_row(b: Floats) -> Floats:
            mean = self.family.conditional_mean(predictor, b, variance, NUMPY)
            return self.family.log_law(
                self._counts, mean, self.model.trials, self.own.dispersion[s], NUMPY
            )

        if not size:
            return clusters.sums(by_row(np.zeros(len(time))))
        mode, precision = np.zeros((len(clusters), size)), np.eye(size)
        for _ in range(30):  # Newton's method. The integrand is log-concave.
            b = (loadings * mode[member]).sum(axis=1)
            below, at, above = by_row(b + _STEP * np.array([[-1], [0], [1]]))
            curvature = np.maximum(2 * at - below - above, 0) / _STEP**2
            slope = clusters.sums(loadings * ((above - below) / (2 * _STEP))[:, None]) - mode
            squares = curvature[:, None, None] * loadings[:, :, None] * loadings[:, None, :]
            precision = np.eye(size) + clusters.sums(squares)
            step = np.linalg.solve(precision, slope[..., None])[..., 0]
            mode += step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
            if np.abs(step).max() < 0.02:
                break
        nodes, log_weights = self._rule
        roots = np.linalg.cholesky(np.linalg.inv(precision))
        u = mode + np.einsum("ijk,qk->qij", roots, nodes)
        terms = clusters.sums(by_row((loadings * u[:, member]).sum(axis=2)).T).T
        terms += log_weights[:, None] - (u**2).sum(axis=2) / 2
        return special.logsumexp(terms, axis=0) + np.linalg.slogdet(roots)[1]

    def errors(self, s: int, rng: np.random.Generator) -> Floats:
        means = self.model.means(self.draws.coefficients[s])
        return self.family.pearson(self.replicate(s, rng), means) * np.sqrt(self.model.trials)

    def replicate(self, s: int, rng: np.random.Generator) -> Floats:
        clusters, theta, trials = self.model.grouping.clusters, self.own.theta[s], self.model.trials
        b = self.structure.colour(theta, rng.standard_normal(len(clusters.time)), clusters)
        variance = self.structure.variances(theta, clusters)
        mean = self.family.conditional_mean(self._predictor(s), b, variance, NUMPY)
        return self.family.law(mean, trials, self.own.dispersion[s]).rvs(random_state=rng) / trials

    def _predictor(self, s: int) -> Floats:
        return self.model.matrix[:, :-1] @ self.draws.coefficients[s] + self.model.offset

    @cached_property
    def _counts(self) -> Floats:
        return np.rint(self.model.y * self.model.trials) if self.family.discrete else self.model.y

    @cached_property
    def _rule(self) -> tuple[Floats, Floats]:
        """Nodes (q, effects), and the log weights of the normal measure, over its density."""
        size = self.latent.effects
        nodes, weights = special.roots_hermitenorm(_NODES[size])
        logs = np.log(weights / math.sqrt(math.tau)) + nodes**2 / 2
        grid = np.array(list(product(range(len(nodes)), repeat=size)))
        return nodes[grid], logs[grid].sum(axis=1)


@stored("outside_draws")
@dataclass(frozen=True, eq=False)
class OutsideDraws:
    """The scalar variables of a user's PyMC model, beside the priors of the coefficients."""

    parameters: dict[str, Floats]


class OutsideLaw(Law):
    """The likelihood is that of a user's PyMC model, of which only draws are known."""

    is_working = False
    remarks = (
        "The draws come from your own PyMC model. Means and effects are those of its mu, without "
        "any effects that you added to it.",
    )
    covariance_remarks = ("These are your model's scalar variables.",)
    lacks_likelihood = (
        "loo and predictive checks need the likelihood, which here is your own PyMC model's. Use "
        "pm.compute_log_likelihood and pm.sample_posterior_predictive on that model."
    )

    def __init__(self, model: WorkingModel, draws: Draws, own: OutsideDraws) -> None:
        super().__init__(model, draws)
        self.parameters, self.theta = own.parameters, None

    def describe_priors(self, hierarchy: Hierarchy) -> list[str]:
        return ["All others: as in your PyMC model."]

    def errors(self, s: int, rng: np.random.Generator) -> Floats:
        raise APLMError(self.lacks_likelihood)


def law_of(
    model: WorkingModel,
    covariance: Covariance,
    draws: Draws,
    own: LatentDraws | OutsideDraws | None,
) -> Law:
    if isinstance(own, OutsideDraws):
        return OutsideLaw(model, draws, own)
    if own is not None:
        return LatentLaw(model, draws, Latent(covariance, model.design), own)
    law = (Law if model.design.family.has_likelihood else NoLaw)(model, draws)
    if covariance._lacks_code and not law.lacks_likelihood:
        law.lacks_likelihood = str(needs_code(covariance))
    if reason := model.design.lacks_likelihood:
        law.lacks_likelihood = (
            f"{reason}, which loo and predictive checks need. Check the covariance with "
            "plot('variogram')."
        )
    return law
