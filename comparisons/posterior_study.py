"""The posterior against SCAD over repeated samples, in four scenarios."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_aplm as ba
from comparisons import common

PERSISTENCE = 0.9
KEY = (
    "Monte Carlo errors are in parentheses. C counts the 5 zeros found and I the 3 signals lost. "
    "Coverage and width are for the signals' 95% intervals; a dropped signal counts as a miss. "
    "`diverged` and `warned` count runs."
)


def simulate(seed: int, **design: Any) -> tuple[pd.DataFrame, ba.Truth]:
    return ba.datasets.simulate(100, seed, return_truth=True, **design)


def persistent(seed: int) -> tuple[pd.DataFrame, ba.Truth]:
    """x1 to x6 barely change within a subject. Only then does a wrong covariance mislead."""
    data, truth = simulate(seed, cluster_size=5)
    names, rng = [f"x{k}" for k in range(1, 7)], np.random.default_rng([seed, 1])
    own = 0.25 * rng.standard_normal((100, len(names)))[data["id"] - 1]
    new = PERSISTENCE**0.5 * own + (1 - PERSISTENCE) ** 0.5 * data[names].to_numpy()
    change = (new - data[names].to_numpy()) @ [truth.coefficients[name] for name in names]
    data[names], data["y"] = new, data["y"] + change
    return data, replace(truth, mean=truth.mean + change)


# name: (generator, working covariance, share of the replicates, chains, description)
SCENARIOS: dict[str, tuple[Any, str, float, int, str]] = {
    "paper": (simulate, "exchangeable", 1, 4, "The paper's design at n = 100."),
    "weak": (
        partial(simulate, signal=0.1), "exchangeable", 0.5, 2,
        "The paper's design with coefficients 0.3, 0.15 and 0.2: about 3.3, 1.6 and 2.2 standard "
        "errors.",
    ),
    "correlated": (
        partial(simulate, signal=0.3, correlation=0.9), "exchangeable", 0.5, 2,
        "x1 to x6 have correlation 0.9 to the power of their distance; the coefficients are 0.9, "
        "0.45 and 0.6.",
    ),
    "wrong covariance": (
        persistent, "independence", 0.5, 2,
        "Clusters of 5 with correlation 0.9, analysed as independent. x1 to x6 have correlation "
        f"{PERSISTENCE} within a subject.",
    ),
}  # fmt: skip


def sample(data: pd.DataFrame, seed: int, working: str, **options: Any) -> ba.Posterior:
    return common.simulated_model(data, working).sample(
        seed=seed, progress=False, cores=1, **options
    )


def methods(working: str, chains: int) -> dict[str, Any]:
    return {
        "SCAD": partial(common.fit, working=working),
        "horseshoe": partial(sample, working=working, chains=chains),
        "spike-and-slab": partial(sample, working=working, chains=chains, prior="spike_slab"),
        "oracle": partial(common.fit, working=working, formula=common.ORACLE, penalty=None),
        "full": partial(common.fit, working=working, penalty=None),
    }


def tables(study: ba.Study) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each method's performance, and SCAD's agreement with each posterior."""
    pairs = study.agreement.reset_index()
    posteriors = pairs.query("method == 'SCAD' and other not in ('oracle', 'full')")
    return study.performance.reset_index(), posteriors


def describe(study: ba.Study) -> list[str]:
    table, pairs = tables(study)
    digits = {
        "C": 2,
        "I": 2,
        "exact": 2,
        "RMSE": 3,
        "MRME": 0,
        "coverage": 3,
        "width": 3,
        "curve_error": 3,
    }
    shown = table[["method"]].assign(
        **{name: common.with_error(table, name, d) for name, d in digits.items()}
    )
    diverged = (study.runs["divergences"] > 0).groupby(study.runs["method"]).sum()
    shown = shown.assign(
        diverged=table["method"].map(diverged), warned=table["warned"], failed=table["failed"]
    )
    measures = {
        name: common.with_error(pairs, name, 2)
        for name in ("share", "jaccard", "identical", "overlap")
    }
    return [common.markdown(shown), common.markdown(pairs[["method", "other"]].assign(**measures))]


def main() -> None:
    options = common.arguments(__doc__, replicates=200)
    blocks, performance, agreement = [], [], []
    for seed, (name, (generate, working, share, chains, description)) in enumerate(
        SCENARIOS.items()
    ):
        replicates = int(share * options.replicates)
        study = ba.run_study(
            generate,
            methods(working, chains),
            replicates,
            seed=seed,
            reference="full",
            n_jobs=options.jobs,
            checkpoint=options.checkpoints / f"posterior-{seed}",
        )
        table, pairs = tables(study)
        performance.append(table.assign(scenario=name))
        agreement.append(pairs.assign(scenario=name))
        about = f"{description} {replicates} replicates; {chains} chains of 1,000 draws."
        blocks += [f"## {name.capitalize()}", about, *describe(study)]
    for file, parts in (
        ("study_performance.csv", performance),
        ("study_agreement.csv", agreement),
    ):
        pd.concat(parts).set_index("scenario").to_csv(options.out / file, float_format="%.5g")
    common.publish(
        options.out / "posterior_study.md",
        "The posterior against SCAD",
        "posterior_study",
        f"Every method has its default settings, but for the chains. {KEY}",
        *blocks,
    )


if __name__ == "__main__":
    main()
