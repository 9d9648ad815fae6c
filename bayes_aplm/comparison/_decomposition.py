"""The way from a fit's estimates to a posterior's means, one ingredient at a time."""

import pandas as pd

from bayes_aplm.bayesian._evidence import PosteriorEvidence
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist._evidence import FitEvidence


def decompose(fit: FitEvidence, posterior: PosteriorEvidence) -> pd.DataFrame:
    """By linear column, the posterior mean less the fit's estimate, in four parts that add up."""
    if fit.full_model is None:
        raise APLMError(
            "The decomposition passes through the full model, which a fit among so many candidates "
            "does not have. Compare two results for a formula of the selected terms."
        )
    plain, shifted, smoothed = posterior.stages(fit)
    # Under a link or with imputed tables, one solve gives the steps but not the full model itself.
    full = plain if fit.is_one_regression else fit.full_model["estimate"]
    parts = {
        "penalty": full - fit.estimates,
        "covariance": shifted - plain,
        "smoother": smoothed - shifted,
    }
    table = pd.DataFrame(parts)
    table["prior"] = posterior.estimates - fit.estimates - table.sum(axis=1)
    return table.loc[fit.columns.index]
