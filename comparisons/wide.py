"""Selection among 4,000 candidates, and on the yeast cell-cycle data beside PGEE's."""

import os
import warnings
from pathlib import Path

import pandas as pd
import rdata

import bayes_aplm as ba
from comparisons import common

SIGNALS = {"x3": 2.0, "x40": -1.6, "x500": 1.2, "x501": 1.0, "x3000": -1.0}
CANDIDATES = 4_000
# name: (the signals' size, half are constant in a subject, working covariance, trusted)
SETTINGS: dict[str, tuple[float, bool, str, bool]] = {
    "Clear signals": (1, False, "exchangeable", True),
    "Clear signals, calibrated": (1, False, "exchangeable", False),
    "Signals of half the size": (0.5, False, "exchangeable", True),
    "Wrong covariance": (1, True, "independence", True),
    "Wrong covariance, calibrated": (1, True, "independence", False),
}


def simulate(
    seed: int, subject_level: bool = False, candidates: int = CANDIDATES, size: float = 1
) -> pd.DataFrame:
    """200 clusters of 4, with errors of variance 1 and correlation 0.5."""
    names = [f"x{k}" for k in range(1, candidates + 1)]
    return ba.datasets.simulate(
        200,
        seed,
        beta=[size * SIGNALS.get(name, 0) for name in names],
        cluster_size=4,
        covariance=ba.covariance.Exchangeable(variance=1, rho=0.5),
        subject_level=names[9::2] * subject_level,
    )


def sample(seed: int, setting: str) -> tuple[pd.DataFrame, ba.Truth]:
    size, subject_level, *options = SETTINGS[setting]
    data = simulate(seed, subject_level, size=size)
    data.attrs["options"] = options
    return data, ba.Truth({name: size * SIGNALS.get(name, 0) for name in data.filter(like="x")})


def select(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The fit's selection, with the signals' intervals from their effects."""
    working, trust = data.attrs["options"]
    fit = common.fit(data, seed, working, "y ~ . + s(z1) + s(z2)", trust_covariance=trust, knots=4)
    table = fit.coefficient_path.loc[fit.lam].rename("estimate").to_frame()
    return table.join(fit.effects(list(SIGNALS)).set_axis(list(SIGNALS))[["lower", "upper"]])


def yeast() -> pd.DataFrame:
    """Each factor that any method selects: its estimate, or the posterior's inclusion."""
    with warnings.catch_warnings(action="ignore"):
        data = rdata.read_rda(Path(os.environ["BAYES_APLM_DATA"]) / "yeastG1.rda")["yeastG1"]
    published = pd.read_csv(common.HERE / "printed" / "yeast_pgee.csv", index_col="term")
    columns = {"PGEE": published["estimate"][1:]}
    model = ba.APLM("y ~ . + time", data, cluster="id", time="time", covariance="independence")
    safe = ba.APLM("y ~ . + time", data, cluster="id", time="time")
    with common.counting_warnings():
        fits = {"SCAD, independence": model.fit(keep="time", **common.BY_COLUMNS)}
        fits["SCAD, safe"] = safe.fit(keep="time")
        posterior = safe.sample(keep="time", seed=1)
    columns |= {name: fit.coefficients()["estimate"][fit.selected] for name, fit in fits.items()}
    inclusion, table = posterior.coefficients()["inclusion"], pd.DataFrame(columns)
    table = table.reindex(table.index.union(posterior.selected))
    table["inclusion, safe"] = inclusion
    table.attrs["covariance"] = type(safe.covariance).__name__
    return table.sort_values("inclusion, safe", ascending=False).rename_axis("term")


def main() -> None:
    options, conditions = common.arguments(__doc__, replicates=100), {"setting": list(SETTINGS)}
    study = common.run_study("wide", options, sample, {"SCAD": select}, conditions=conditions)
    table = study.performance.droplevel("method")
    table["C"] = CANDIDATES - len(SIGNALS) - table["C"]
    table = table.rename(columns={"C": "false terms", "C_mcse": "false terms_mcse"})
    genes = yeast()
    common.publish(
        options,
        "wide",
        "Many candidates",
        f"## {CANDIDATES:,} candidates and 800 rows",
        f"{simulate.__doc__} The five signals are {', '.join(map(str, SIGNALS.values()))}, and the "
        "model has two smooths. A candidate's standard deviation is 0.25, so the least signal is "
        "about 9 standard errors from 0, and about 4.5 at half the size. Under the wrong "
        "covariance, half of the candidates and three of the signals are constant in a subject, "
        "and the errors are analysed as independent.",
        f"{options.replicates} replicates, with Monte Carlo errors in "
        "parentheses. Power is the share of the signals that are found. Coverage is that of "
        "their 95% intervals by double selection.",
        common.measures(table, {"power": 3, "false terms": 2, "coverage": 3}),
        "## Yeast",
        "The expression of 283 genes at 4 times, against the binding of 96 transcription factors "
        "(Spellman et al. 1998; Lee et al. 2002), from the R package PGEE. The column PGEE is the "
        "result of Inan and Wang (2017), under independence. Safe means whole terms, calibration "
        f"and the automatic covariance, which is {genes.attrs['covariance']}. `time` is kept. The "
        "last column is the inclusion probability under spike-and-slab, and the others are "
        "estimates. An empty cell is a dropped term.",
        common.markdown(genes.reset_index()),
    )


if __name__ == "__main__":
    main()
