"""What whole terms and calibration cost under the right covariance, and gain under a wrong one."""

from functools import partial
from typing import Any

import pandas as pd

import bayes_aplm as ba
from comparisons import common
from comparisons.posterior_study import persistent, simulate

SAFE: dict[str, Any] = {"select": "terms", "trust_covariance": False}
# name: (generator, working covariance, description)
SCENARIOS: dict[str, tuple[Any, str, str]] = {
    "Right covariance": (simulate, "exchangeable", "The paper's design at n = 100."),
    "Wrong covariance": (
        persistent, "independence", "The scenario of that name in the posterior study."
    ),
    "Random slopes": (
        common.fanning, "exchangeable", f"{common.fanning.__doc__} Analysed as exchangeable."
    ),
}  # fmt: skip


def methods(working: str) -> dict[str, Any]:
    def sample(data: Any, seed: int, **options: Any) -> ba.Posterior:
        model = common.simulated_model(data, working)
        return model.sample(
            prior="spike_slab", sampler="gibbs", seed=seed, **options, **common.SHORT_RUN
        )

    return {
        "SCAD, the defaults": partial(common.fit, working=working),
        "SCAD, both options": partial(common.fit, working=working, **SAFE),
        "spike-and-slab, trusting": sample,
        "spike-and-slab, both options": partial(sample, **SAFE),
    }


def main() -> None:
    options, blocks, tables = common.arguments(__doc__, replicates=600), [], {}
    for seed, (name, (generate, working, description)) in enumerate(SCENARIOS.items()):
        study = ba.run_study(
            generate,
            methods(working),
            options.replicates,
            seed=seed,
            n_jobs=options.jobs,
            checkpoint=options.checkpoints / f"safe-{seed}",
        )
        table, runs = study.performance, study.runs
        digits = {"C": 2, "I": 2, "coverage": 3, "width": 3}
        shown = table[[]].assign(**{k: common.with_error(table, k, d) for k, d in digits.items()})
        shown["warns"] = runs["warnings"].str.contains(common.DOUBT).groupby(runs["method"]).mean()
        shown["failed"] = table["failed"]
        blocks += [f"## {name}", description, common.markdown(shown.reset_index())]
        tables[name] = table[[k + suffix for k in digits for suffix in ("", "_mcse")]]
    pd.concat(tables, names=["scenario"]).round(4).to_csv(options.out / "safe_performance.csv")
    common.publish(
        options.out / "safe_selection.md",
        "Whole terms and calibration, in simulation",
        "safe_selection",
        f'{options.replicates} replicates. Both options are `select="terms"` and '
        "`trust_covariance=False`. C counts the 5 zeros found and I the 3 signals lost. Coverage "
        "and width are for the signals' 95% intervals. `warns` is the share of runs that warn "
        "about robust errors. Monte Carlo errors are in parentheses. Each posterior has one chain "
        "of 500 draws, by the Gibbs sampler.",
        *blocks,
    )


if __name__ == "__main__":
    main()
