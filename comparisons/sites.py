"""Is a null treatment that whole sites were given rejected too often?"""

from typing import Any

from joblib import Parallel, delayed

import bayes_aplm as ba
from comparisons import calibration, common
from comparisons.families import shares
from comparisons.real_panels import SAFE

FORMULA = "y ~ arm + x1 + x2 + offset(known)"


def simulate(sites: int, family: str, seed: int) -> Any:
    """Five subjects in each site, with three visits each. Half of the sites are treated. The site's
    intercept has a standard deviation of 0.6, beside exchangeable errors of variance 1."""
    options = {"covariance": ba.covariance.Exchangeable(1, 0.5), "n_sites": sites, "site_sd": 0.6}
    data, truth = ba.datasets.simulate(
        5 * sites, seed, beta=[1.5, 0], family=family, return_truth=True, **options
    )
    known = sum(curve(data[name]) for name, curve in truth.curves.items())
    return data.assign(arm=data["site"] % 2, known=known)


def run(sites: int, family: str, seed: int, sample: bool) -> dict[str, Any]:
    data, found = simulate(sites, family, seed), {"design": f"{family}, {sites} sites"}
    roles, safe = {"cluster": "id", "time": "time", "family": family}, SAFE | {"keep": "arm"}
    with common.counting_warnings():
        for label, outer in (("rejects, ignoring the sites", None), ("rejects", "site")):
            model = ba.APLM(FORMULA, data, nested_in=outer, **roles)
            fit = model.fit(se="corrected", bias_reduction=family == "binomial", **safe)
            found[label] = fit.effects("arm")["p_value"].item() < 0.05
        if sample:
            run = common.SHORT_RUN | {"prior": "spike_slab", "sampler": "gibbs", "tune": 200}
            row = model.sample(seed=seed, **run, **safe).effects("arm").iloc[0]
            found["posterior covers"] = row["lower"] <= 0 <= row["upper"]
    return found


def main() -> None:
    options = common.arguments(__doc__, replicates=400)
    runs = options.replicates
    found = Parallel(options.jobs)(
        delayed(run)(sites, family, seed, seed < runs / 2)
        for family in ("gaussian", "binomial")
        for sites in (12, 30, 100)
        for seed in range(runs)
    )
    common.publish(
        options.out / "sites.md",
        "A null treatment given to whole sites",
        "sites",
        f"`{FORMULA}`, where the offset holds the simulated curves. The options are those of "
        f"`analyse`, with the exchangeable covariance. {' '.join(str(simulate.__doc__).split())} "
        f"The table has the per cent of {runs} runs in which the fit's p-value is below 0.05, and "
        f"of {runs // 2} in which the posterior's 95% interval holds 0, with Monte Carlo errors.",
        common.markdown(shares(found, "design")),
        "[Simulation-based calibration](site_calibration.md) checks the sampler on a nested model.",
    )
    options.replicates //= 2
    cases = (calibration.Case("spike_slab", "exchangeable", sampler="gibbs", sites=5),)
    calibration.report(
        cases, "site_calibration", "sites", f"The model is `{calibration.PLAIN}`.", options
    )


if __name__ == "__main__":
    main()
