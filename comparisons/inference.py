"""Coverage with ten clusters, and how often the true covariance is ranked first."""

from argparse import Namespace
from functools import partial

import numpy as np
import pandas as pd

import bayes_aplm as ba
from comparisons import common

TRUE_COVARIANCES = {
    "exchangeable": ba.covariance.Exchangeable(variance=1, rho=0.5),
    "ar1": ba.covariance.AR1(variance=1, rho=0.6),
    "rsm": ba.covariance.RSM(noise=0.3, intercept=0.3, serial=0.6, decay=0.5),
    "slopes": ba.covariance.RandomSlopes(noise=0.5, intercept=0.5, slope=0.05, rho=0.2),
}


def few_clusters(seed: int) -> tuple[pd.DataFrame, ba.Truth]:
    """Ten clusters of 4 to 12 rows. `arm` and `dose` are constant within a cluster."""
    rng = np.random.default_rng([seed, 1])
    errors = TRUE_COVARIANCES["exchangeable"]
    data = ba.datasets.simulate(10, seed, beta=[1.0], cluster_size=(4, 12), covariance=errors)
    data["arm"], data["dose"] = 1.0 * (data["id"] <= 4), rng.standard_normal(10)[data["id"] - 1]
    data["y"] += data["arm"] + data["dose"]
    return data, ba.Truth({"x1": 1, "arm": 1, "dose": 1})


def fit_few(data: pd.DataFrame, seed: int, working: str, se: str) -> ba.Fit:
    formula = "y ~ x1 + arm + dose + s(z1, knots=1) + s(z2, knots=1)"
    return common.simulated_model(data, working, formula).fit(penalty=None, se=se)


def coverage(options: Namespace) -> tuple[pd.DataFrame, int]:
    methods = {
        f"{working}, {se}": partial(fit_few, working=working, se=se)
        for working in ("exchangeable", "independence")
        for se in ("robust", "corrected")
    }
    study = common.run_study("few-clusters", options, few_clusters, methods)
    cells = pd.Series(common.with_error(study.by_term, "coverage", 3), study.by_term.index)
    return cells.unstack(sort=False).reset_index(), len(study.failures)


def winners(truth: str, seed: int) -> dict[str, str]:
    """The choice of `covariance="auto"`, and the first structure by held-out clusters."""
    times = "irregular" if truth == "rsm" else "regular"
    design = {"cluster_size": 6, "times": times, "covariance": TRUE_COVARIANCES[truth]}
    model = common.simulated_model(ba.datasets.simulate(200, seed, **design), "auto")
    chosen = type(model.covariance).__name__.lower().removeprefix("random")
    held_out = model.rank_covariances()["held_out"].round(3).idxmax()
    return {"truth": truth, "auto (BIC)": chosen, "held-out clusters": held_out}


def ranking(options: Namespace) -> pd.DataFrame:
    """For each truth and criterion, the number of runs that each structure wins."""
    found = common.repeat(winners, TRUE_COVARIANCES, max(options.replicates // 10, 2), options.jobs)
    wins = found.melt("truth", var_name="by").value_counts().unstack(fill_value=0)
    return wins.reset_index()


def main() -> None:
    options = common.arguments(__doc__, replicates=2_000)
    table, failed = coverage(options)
    common.publish(
        options,
        "inference",
        "Few clusters, and the choice of covariance",
        "## Coverage of 95% intervals with 10 clusters",
        f"Clusters of 4 to 12 rows with correlation 0.5; {options.replicates:,} replicates, of "
        f"which {failed} fits failed. `arm` (4 clusters against 6) and `dose` are constant within "
        "a cluster. Monte Carlo errors are in parentheses.",
        common.markdown(table),
        "## How often the true covariance is ranked first",
        "200 clusters of 6, with all seven structures as candidates. Visits are regular, except "
        "under RSM, where they are irregular and the unstructured covariance does not apply. The "
        "table counts the runs that each structure wins.",
        common.markdown(ranking(options)),
    )


if __name__ == "__main__":
    main()
