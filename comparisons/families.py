"""Do the intervals of `analyse` cover under a link, and does its selection leave noise out?"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import bayes_aplm as ba
from comparisons import common
from comparisons.linked_panels import PANELS, Panel
from comparisons.real_panels import NOISE, SAFE, with_noise

FORMULA = "y ~ arm + x1 + x2 + x3 + s(z1)"
ARM, SLOPES = 0.6, (1.6, 0.8, 0.0)
ERRORS = ba.covariance.RSM(noise=0.3, intercept=0.4, serial=0.3, decay=0.5)


class Scenario(NamedTuple):
    family: str
    subjects: int
    intercept: float
    remark: str = ""

    def __str__(self) -> str:
        return f"{self.family}, {self.subjects} subjects{self.remark}"


SCENARIOS = (
    Scenario("binomial", 100, -0.5),
    Scenario("poisson", 100, 0.5),
    Scenario("negative_binomial", 100, 0.5),
    Scenario("gamma", 100, 2),
    Scenario("binomial", 30, -0.5),
    Scenario("negative_binomial", 30, 0.5),
    Scenario("binomial", 150, -2.95, ", 50 events"),
)


def simulate(scenario: Scenario, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Four visits, with `arm` and `x2` constant in each subject, and a serial copula. The second
    curve of `datasets.simulate` enters the formula as an offset."""
    data, truth = ba.datasets.simulate(
        scenario.subjects,
        seed,
        beta=SLOPES,
        cluster_size=4,
        covariance=ERRORS,
        factors={"arm": [0, ARM]},
        subject_level=["arm", "x2"],
        family=scenario.family,
        intercept=scenario.intercept,
        return_truth=True,
    )
    link = special.logit if scenario.family == "binomial" else np.log
    return data.assign(known=truth.curves["z2"](data["z2"])), link(truth.mean)


def true_effects(data: pd.DataFrame, eta: np.ndarray, binary: bool) -> dict[tuple[str, str], float]:
    """By variable and measure, over the rows."""
    if not binary:
        slopes = {"arm": ARM, "x1": SLOPES[0], "x2": SLOPES[1]}
        return {(name, "ratio"): np.exp(slope) for name, slope in slopes.items()}
    rest, mean = eta - ARM * (data["arm"] == "b").to_numpy(), special.expit(eta)
    risks = np.array([special.expit(rest + shift).mean() for shift in (0, ARM)])
    return {
        ("arm", "difference"): np.diff(risks).item(),
        ("arm", "odds_ratio"): np.exp(np.diff(special.logit(risks)).item()),
        ("x1", "difference"): SLOPES[0] * (mean * (1 - mean)).mean(),
        ("x2", "difference"): SLOPES[1] * (mean * (1 - mean)).mean(),
    }


def cover(scenario: Scenario, seed: int) -> dict[str, Any]:
    (data, eta), found = simulate(scenario, seed), {"scenario": str(scenario)}
    options = {"cluster": "id", "time": "time", "family": scenario.family, "keep": "arm"}
    with common.counting_warnings() as warned:
        try:
            result = ba.analyse(
                f"{FORMULA} + offset(known)", data, draws=500, seed=seed, progress=False, **options
            )
        except ba.APLMError:
            return found | {"fails": True}
        found |= {"fails": False, "warns": any("Raise draws" not in str(w.message) for w in warned)}
        truths = true_effects(data, eta, scenario.family == "binomial")
        for (name, measure), truth in truths.items():
            sides = {"fit": result.fit} | ({"posterior": result.posterior} if name == "arm" else {})
            for side, own in sides.items():
                row = own.effects(name, measure=measure).iloc[0]
                label = f"{side}: {name}{', odds ratio' * (measure == 'odds_ratio')}"
                found[label] = row["lower"] <= truth <= row["upper"]
    return found | {"total": data["y"].sum()}


def selects_noise(name: str, panel: Panel, seed: int, sample: bool) -> dict[str, Any]:
    formula, data, options = panel
    noisy = with_noise(data, options["cluster"], options["time"], seed)
    with common.counting_warnings():
        model = ba.APLM(f"{formula} + {' + '.join(NOISE)}", noisy, covariance="auto", **options)
        firth = options["family"] == "binomial"
        results = {"fit": model.fit(knots="auto", bias_reduction=firth, **SAFE)}
        if sample:
            run = {"prior": "spike_slab", "sampler": "gibbs", "knots": "auto", "seed": seed}
            results["posterior"] = model.sample(**run, **SAFE, **common.SHORT_RUN)
    return {"data": name} | {
        side: any(term in NOISE for term in result.selected_terms)
        for side, result in results.items()
    }


def shares(records: list[dict[str, Any]], by: str) -> pd.DataFrame:
    """Per cent, with Monte Carlo errors."""
    groups = (100 * pd.DataFrame(records).set_index(by).astype(float)).groupby(by, sort=False)
    both = groups.mean().join(groups.sem().add_suffix("_mcse"))
    cells = {name: common.with_error(both, name, 1) for name in groups.mean()}
    return pd.DataFrame(cells, both.index).reset_index()


def main() -> None:
    options = common.arguments(__doc__, replicates=400)
    seeds, parallel = range(options.replicates), Parallel(options.jobs)
    covered = parallel(delayed(cover)(scenario, seed) for scenario in SCENARIOS for seed in seeds)
    totals = pd.DataFrame(covered).groupby("scenario")["total"].mean()
    coverage = shares([{k: v for k, v in r.items() if k != "total"} for r in covered], "scenario")
    panels = {name: load() for name, load in PANELS.items()}
    counts = panels["epilepsy"]
    panels["epilepsy, as Poisson"] = counts._replace(options=counts.options | {"family": "poisson"})
    noise = parallel(
        delayed(selects_noise)(name, panel, seed, seed < len(seeds) / 8)
        for name, panel in panels.items()
        for seed in seeds[: len(seeds) // 2]
    )
    common.publish(
        options.out / "families.md",
        "Events, counts and amounts",
        "families",
        "## Coverage",
        f'`analyse` on `{FORMULA}`, with `keep="arm"` and chains of 500 draws, in {len(seeds)} '
        f"runs of each scenario. {' '.join(str(simulate.__doc__).split())} The table has the per "
        "cent of runs that fail with an error, that warn, and whose 95% interval covers the true "
        "effect, with Monte Carlo errors. An effect is a risk difference for an event, and else a "
        f"ratio. The last scenario has {totals[str(SCENARIOS[-1])]:.0f} events on average.",
        common.markdown(coverage),
        "## Unrelated candidates",
        f"Ten candidates are added to each model. {with_noise.__doc__} The options are those of "
        "`analyse`. The table has the per cent of runs that select one or more of the ten: of "
        f"{len(seeds) // 2} for the fit, and of {len(seeds) // 8} for the posterior.",
        common.markdown(shares(noise, "data")),
        "\n".join(f"- {name}: `{panels[name].formula}`" for name in PANELS),
    )


if __name__ == "__main__":
    main()
