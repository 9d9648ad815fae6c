"""Why a posterior selects what it does, as plain tables."""

import pandas as pd

from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.results._evidence import Evidence


class PosteriorEvidence(Evidence):
    result: Posterior

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior)
        prior, terms = posterior._priors.linear, posterior._hierarchy.terms
        self.prior = prior._describe(terms, self.n_rows) if terms else "no term is shrunk"
        self.exact_zeros, self.rule = posterior._exact_zeros, posterior._rule
        self.support, self.threshold = posterior._support, posterior._threshold
        self.chains, self.draws = posterior._diagnostics.statistics["diverging"].shape
        self.latent = posterior._latent is not None
        """Whether its covariance parameters are a latent process's, and so not the fit's."""
        self.problems = [note.text for note in posterior._diagnostics.problems(self.latent)]

    def linear_draws(self) -> pd.DataFrame:
        """A row for each draw of the linear columns' coefficients."""
        return pd.DataFrame(self.result._linear_draws, columns=self.result._columns)
