"""A user's program, written against release 17cdad9. It uses every name that aa3f8bb lacked.

Never edit it to follow the package: it must keep running, and keep its answers.
"""

import matplotlib.pyplot as plt
import numpy as np

import bayes_aplm as ba

FORMULA = "y ~ x1 + x3 + x2 * arm + s(z1, knots=2)"
PLAIN = "y ~ x1 + x2 + x3 + x4 + arm + s(z1, knots=2)"
TIMED = "y ~ x1 + x3 + C(time) * arm + s(z1, knots=2)"
SAFE = {"select": "terms", "trust_covariance": False}
GRID = {"arm": ["a", "b"], "x2": [0, 0.2]}
FAMILIES = {
    "gaussian": ba.families.Gaussian(),
    "logit": ba.families.Binomial(link="logit"),
    "probit": ba.families.Binomial(link="probit"),
    "poisson": ba.families.Poisson(),
    "negative_binomial": ba.families.NegativeBinomial(alpha=None),
    "gamma": ba.families.Gamma(),
}


def table(family="gaussian", sites=None, trials=None):
    nesting = {"n_sites": sites, "site_sd": 0.5, "site_level": "arm"} if sites else {}
    return ba.datasets.simulate(
        72,
        4,
        beta=[1.5, 1, 0, 0],
        cluster_size=4,
        covariance=ba.covariance.Exchangeable(variance=1, rho=0.5),
        factors={"arm": [0, 0.6]},
        subject_level=["x2", "arm"],
        family=FAMILIES[family],
        intercept=-0.3,
        trials=trials,
        **nesting,
    )


def model(family="gaussian", formula=FORMULA, covariance="exchangeable", sites=None, trials=None):
    assert isinstance(FAMILIES[family], ba.families.Family)
    return ba.APLM(
        formula,
        table(family, sites, trials),
        cluster="id",
        time="time",
        covariance=covariance,
        family=FAMILIES[family],
        trials="trials" if trials else None,
        nested_in="site" if sites else None,
    )


def either_result(result, data=None, measure="difference"):
    """What a fit and a posterior both answer. Without its rows, a result is given `data`."""
    return {
        "coefficients": result.coefficients(),
        "selection": result.selection,
        "smooths": result.smooths,
        "calibration": result.calibration,
        "covariance": result.covariance_intervals(level=0.9),
        "curve": result.smooth("z1", [0.2, 0.6]),
        "means": result.means({"arm": ["a", "b"]}, data=data, average="subjects"),
        "effects": result.effects(["arm", "x1"], data=data, measure=measure, pairs="all"),
    }


def of_fit(fit, data=None, measure="difference"):
    found = either_result(fit, data, measure) | {"tests": fit.tests()}
    if data is None:
        found["joint"] = fit.joint_test(variable="arm")
        found["concerns"] = fit.assumptions(focus="arm")["concern"]
    return found


def of_comparison(fit, posterior, data=None):
    comparison = ba.compare(fit, posterior)
    return {
        "formula_terms": comparison.formula_terms,
        "agreement": comparison.agreement,
        "effects": comparison.effects(
            "arm", data=data, measure="difference", change=None, pairs="all", average="subjects"
        ),
    }


def fits():
    found = {"simulated": table("logit", 12, 5)[::70]}
    for name in list(FAMILIES)[1:]:
        found[name] = of_fit(model(name).fit(se="corrected", **SAFE), measure="ratio")
        found[f"{name} by columns"] = of_fit(model(name, covariance="ar1").fit())
    firth = model("logit", trials=5).fit(bias_reduction=True, se="corrected", **SAFE)
    found["trials"] = of_fit(firth, measure="odds_ratio")
    found["change"] = firth.effects("arm", change={"x2": (0, 0.2)}, measure="odds_ratio")
    found["satterthwaite"] = of_fit(model().fit(se="satterthwaite", knots="auto", **SAFE))
    for name in ("gaussian", "poisson"):
        found[f"nested {name}"] = of_fit(model(name, sites=12).fit(se="corrected", **SAFE))
    found["units"] = model(sites=12).fit(se="corrected").random_effects()[:2]
    found["within"] = of_fit(model(formula=f"{FORMULA} + subject_mean(x1)").fit(**SAFE))
    logged = ba.APLM("log(y) ~ x1 + x2 * arm", table("gamma"), cluster="id", time="time")
    found["geometric"] = logged.fit().means(GRID, geometric=True)
    found["offset"] = of_fit(model("poisson", f"{FORMULA} + offset(log(time))").fit(**SAFE))
    return found


POSTERIORS = {
    "columns": ({}, {"prior": "spike_slab"}),
    "horseshoe": ({"formula": TIMED}, {"prior": "horseshoe", **SAFE}),
    "logit": ({"family": "logit"}, {"prior": "horseshoe", "knots": "auto", **SAFE}),
    "nested": ({"formula": PLAIN, "sites": 12}, {"prior": "spike_slab", "keep": "s(z1)", **SAFE}),
    "interactions": ({"formula": TIMED}, {"prior": "spike_slab", **SAFE}),
}


def sample(name, **changed):
    data, options = POSTERIORS[name]
    return model(**data).sample(**options | changed, sampler="gibbs", seed=1, progress=False)


def draws(posterior):
    """(chain, draw, quantity): effects, means and the covariance parameters."""
    group = posterior.trace["posterior"]
    parts = [
        posterior.effect_draws(
            ["x1", "x3", "arm"], measure="difference", change=None, pairs="all", average="subjects"
        ),
        posterior.mean_draws({"arm": ["a", "b"]}, average="subjects", geometric=False),
    ]
    parts = [part.to_numpy().reshape(4, -1, part.shape[1]) for part in parts]
    return np.dstack([*parts, *(group[name] for name in posterior.covariance_parameters.index)])


def analyse():
    return ba.analyse(
        "y ~ x1 + x3 + x4 + arm * time",
        table("logit", 12, 5),
        cluster="id",
        time="time",
        covariance="exchangeable",
        seed=1,
        progress=False,
        knots="auto",
        family="binomial",
        trials="trials",
        nested_in="site",
        focus="arm",
        se="corrected",
    )


def the_rest(analysis, folder):
    """The report, plots on the user's axes, and the PyMC model."""
    both, axes = {"Fit": analysis.fit, "Posterior": analysis.posterior}, plt.subplots(8)[1]
    curved = model().fit()
    asked = {"measure": "odds_ratio", "change": None, "pairs": "all", "average": "subjects"}
    figures = [
        ba.plots.coefficients(both, ax=axes[0]),
        ba.plots.curves(curved, ax=axes[1]),
        ba.plots.effects(both, "arm", ax=axes[2], **asked),
        ba.plots.means(analysis.fit, "time", "arm", average="subjects", ax=axes[3]),
        ba.plots.trajectories(curved, subjects=[1], ax=axes[4]),
        analysis.plot("effects", ax=axes[5]),
        analysis.fit.plot("coefficients", ax=axes[6]),
        analysis.posterior.plot("coefficients", ax=axes[7]),
    ]
    analysis.to_html(folder / "report.html")
    generative = model("poisson").to_pymc(select="terms", knots=3)
    return {
        "fit": [analysis.fit.coefficients(), analysis.fit.tests()],
        "concerns": analysis.assumptions()["concern"],
        "report": "The effect of arm on y" in analysis.summary(),
        "html": "<img" in (folder / "report.html").read_text(encoding="utf-8"),
        "figures": [figure is axes[0].figure for figure in figures],
        "pymc": {"beta", "latent", "mu", "y"} <= set(generative.named_vars),
    }


SAVED = {
    "binomial": {"family": "logit", "trials": 5},
    "counts": {"family": "negative_binomial", "formula": f"{FORMULA} + offset(log(time))"},
    "generative": {"family": "gamma"},
    "nested": {"formula": f"{TIMED} + subject_mean(x1)", "sites": 12},
}


def saved_results():
    """What format 2 could not hold, as (name, fit, posterior)."""
    run = {"prior": "spike_slab", "draws": 20, "chains": 2, "seed": 1, "progress": False}
    for name, options in SAVED.items():
        aplm, trust = model(**options), name == "generative"
        how = {"select": "terms", "trust_covariance": trust}
        fit = aplm.fit(se="corrected", bias_reduction=name == "binomial", **how)
        yield name, fit, aplm.sample(sampler="nuts" if trust else "gibbs", **how, **run)


def reopened(name, fit_path, posterior_path, rows):
    fit, posterior = ba.load(fit_path), ba.load(posterior_path)
    own = {key: value for key, value in SAVED[name].items() if key != "formula"}
    data = None if rows else table(**own)
    return [
        of_fit(fit, data),
        either_result(posterior, data) | {"false": posterior.expected_false_share},
        of_comparison(fit, posterior, data),
        [list(fit.notes), list(posterior.notes)],
    ]
