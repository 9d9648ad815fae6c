"""Why a posterior selects what it does, as plain tables."""

from functools import cached_property

import numpy as np
import pandas as pd

from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.bayesian._stages import stages
from bayes_aplm.core._types import Floats
from bayes_aplm.results._evidence import Evidence


class PosteriorEvidence(Evidence):
    result: Posterior

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior)
        hierarchy = posterior._hierarchy
        linear = hierarchy.describe_linear() if hierarchy.terms else "no linear term is shrunk"
        self.prior = " ".join([f"{linear}.", *hierarchy.describe_inclusion()])
        self.exact_zeros, self.rule = posterior._exact_zeros, posterior._support.rule
        self.has_switches = hierarchy.switches is not None
        """Whether the prior is the library's spike-and-slab, whose probabilities are known."""
        self.support, self.threshold = posterior._support.by_block, posterior._support.threshold
        self.latent = not posterior._law.is_working
        """Whether its covariance parameters are those of another model than the fit's."""
        self.sampling = posterior._diagnostics.describe(posterior.seed)

    @cached_property
    def prior_support(self) -> Floats:
        """Under spike-and-slab, each block's probability of being in the model before the data."""
        return self.result._switches.block_inclusion()

    def given_margins(self, k: int) -> tuple[list[int], float]:
        """The open margins that block k needs under heredity, and its inclusion among the draws
        that have them all; NaN if none does."""
        margins, included = self.result._switches.needed[k], self.result._support.included
        own = included[included[:, margins].all(axis=1), k]
        return margins, float(own.mean()) if len(own) else np.nan

    def stages(self, fit: Evidence) -> tuple[Floats, Floats, Floats]:
        """The linear coefficients on the way from a fit's full model to this posterior."""
        plain, shifted, smoothed = stages(fit.result, self.result)
        shown = self._design.shown
        return plain[shown], shifted[shown], smoothed[shown]

    def linear_draws(self) -> pd.DataFrame:
        """A row for each draw of the linear columns' coefficients."""
        return pd.DataFrame(self.result._linear_draws, columns=self.result._columns)
