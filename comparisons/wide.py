"""Selection among 4,000 candidates, and on the yeast cell-cycle data beside PGEE's."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rdata
from joblib import Parallel, delayed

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


def run(seed: int, size: float, subject_level: bool, working: str, trust: bool) -> dict[str, Any]:
    with common.counting_warnings():
        model = common.simulated_model(
            simulate(seed, subject_level, size=size), working, "y ~ . + s(z1) + s(z2)"
        )
        fit = model.fit(select="terms", trust_covariance=trust, se="corrected", progress=False)
        effects, truth = fit.effects(list(SIGNALS)), size * np.array([*SIGNALS.values()])
    return {
        "all five found": set(SIGNALS) <= set(fit.selected),
        "signals found": len(set(SIGNALS) & set(fit.selected)),
        "false terms": len(set(fit.selected) - set(SIGNALS)),
        "coverage": ((effects["lower"] <= truth) & (effects["upper"] >= truth)).mean(),
        "warns": common.doubts_covariance(fit),
    }


def yeast() -> pd.DataFrame:
    """Each factor that any method selects: its estimate, or the posterior's inclusion."""
    with warnings.catch_warnings(action="ignore"):
        data = rdata.read_rda(Path(os.environ["BAYES_APLM_DATA"]) / "yeastG1.rda")["yeastG1"]
    published = pd.read_csv(common.HERE / "printed" / "yeast_pgee.csv", index_col="term")
    columns = {"PGEE": published["estimate"][1:]}
    model = ba.APLM("y ~ . + time", data, cluster="id", time="time", covariance="independence")
    safe = ba.APLM("y ~ . + time", data, cluster="id", time="time", covariance="auto")
    options: dict[str, Any] = {"select": "terms", "trust_covariance": False, "keep": "time"}
    with common.counting_warnings():
        fits = {"SCAD, independence": model.fit(keep="time"), "SCAD, safe": safe.fit(**options)}
        posterior = safe.sample(prior="spike_slab", sampler="gibbs", seed=1, **options)
    columns |= {name: fit.coefficients()["estimate"][fit.selected] for name, fit in fits.items()}
    inclusion, table = posterior.coefficients()["inclusion"], pd.DataFrame(columns)
    table = table.reindex(table.index.union(posterior.selected))
    table["inclusion, safe"] = inclusion
    table.attrs["covariance"] = type(safe.covariance).__name__
    return table.sort_values("inclusion, safe", ascending=False).rename_axis("term")


def main() -> None:
    options, rows = common.arguments(__doc__, replicates=100), []
    for name, setting in SETTINGS.items():
        tasks = (delayed(run)(seed, *setting) for seed in range(options.replicates))
        found = pd.DataFrame(Parallel(options.jobs)(tasks), dtype=np.float64)
        cells = {k: f"{values.mean():.3f} ({values.sem():.3f})" for k, values in found.items()}
        rows.append({"setting": name} | cells)
    genes = yeast()
    common.publish(
        options.out / "wide.md",
        "Many candidates",
        "wide",
        f"## {CANDIDATES:,} candidates and 800 rows",
        f"{simulate.__doc__} The five signals are {', '.join(map(str, SIGNALS.values()))}, and the "
        "model has two smooths. A candidate's standard deviation is 0.25, so the least signal is "
        "about 9 standard errors from 0, and about 4.5 at half the size. Under the wrong "
        "covariance, half of the candidates and three of the signals are constant in a subject, "
        "and the errors are analysed as independent.",
        f"{options.replicates} replicates, with Monte Carlo errors in "
        "parentheses. Coverage is that of the signals' 95% intervals by double selection, with "
        '`se="corrected"`. `warns` is the share of runs that warn about robust errors.',
        common.markdown(pd.DataFrame(rows)),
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
