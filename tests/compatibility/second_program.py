"""A user's program, written against release aa3f8bb. It uses every name that 21c84b4 lacked.

Never edit it to follow the package: it must keep running, and keep its answers.
"""

import numpy as np

import bayes_aplm as ba

FORMULA = "y ~ x1 + x3 + site + x2 * arm + s(z1, by=arm, knots=2) + s(z2)"
PLAIN = "y ~ x1 + x3 + site + x2 + arm + s(z1) + s(z2)"
SAFE = {"select": "terms", "trust_covariance": False}
GRID = {"arm": ["a", "b"], "z1": [0.2, 0.6]}
SLOPES = ba.covariance.RandomSlopes(noise=None, intercept=None, slope=None, rho=None)


def table(clusters=60, candidates=4):
    return ba.datasets.simulate(
        clusters,
        5,
        beta=[3, 1.5, 0, 0],
        n_covariates=candidates,
        cluster_size=4,
        factors={"site": [0, 0.8, 1.6], "arm": [0, 1]},
        subject_level=["x2", "site", "arm"],
        slope_sd=0.3,
        weights=(0.5, 2),
        variance_by={"arm": [1, 1.5]},
    )


def model(covariance=SLOPES, formula=FORMULA, data=None, **options):
    data = table() if data is None else data
    return ba.APLM(formula, data, cluster="id", time="time", covariance=covariance, **options)


def wide_model():
    return model("exchangeable", "y ~ . - weight + s(z1) + s(z2)", table(60, 260))


def either_result(result, rows=True, effects=True):
    """What a fit and a posterior both answer. Without its rows, a result is given them."""
    data = None if rows else table()
    found = {
        "coefficients": result.coefficients()[:12],
        "selected_terms": result.selected_terms,
        "selection": result.selection[:12],
        "smooths": result.smooths,
        "calibration": None if result.calibration is None else result.calibration[:12],
        "covariance": result.covariance_parameters,
        "curves": [result.smooth(name, [0.2, 0.6]) for name in result.smooth_names],
        "vcov": result.vcov().iloc[:4, :4],
    }
    if effects:
        found["means"] = result.means(GRID, 0.9, data=data, simultaneous=False)
        found["effects"] = result.effects(["arm", "x1", "z1"], level=0.9, data=data)
        found["change"] = result.effects("x2", at={"arm": "b"}, between=(0, 0.5), data=data)
    if rows and "slope" in result.covariance_parameters:
        found["random_effects"] = result.random_effects()[:3]
    return found


def of_fit(fit, rows=True, effects=True):
    found = either_result(fit, rows, effects)
    found |= {"tests": fit.tests(), "likelihood": [fit.log_likelihood, fit.aic, fit.bic]}
    if rows:
        found["joint"] = fit.effects("arm", at={"z1": [0.2, 0.6]}, simultaneous=True)
        found["refit"] = fit.refit().effects(["arm", "x1"])
    return found


def of_posterior(posterior, rows=True):
    data = None if rows else table()
    return either_result(posterior, rows) | {
        "expected_false_share": posterior.expected_false_share,
        "mean_draws": posterior.mean_draws(GRID, data=data).to_numpy()[:2],
        "effect_draws": posterior.effect_draws("x1", at=None, between=(0, 1), data=data)[:2],
    }


def of_comparison(fit, posterior, rows=True):
    comparison = ba.compare(fit, posterior)
    return {
        "formula_terms": comparison.formula_terms,
        "agreement": comparison.agreement,
        "effects": comparison.effects(
            ["arm"], at=None, between=None, data=None if rows else table()
        ),
        "reasons": comparison.reasons[["term", "kind"]],
        "latex": comparison.to_latex("formula_terms"),
    }


def fits():
    found = {"trial": ba.datasets.simulate_trial(n_subjects=10, seed=1)[::15]}
    found["simulated"] = table()[::60]
    for name in ("independence", "exchangeable", "ar1", "car1", "rsm", "unstructured", "slopes"):
        found[name] = of_fit(model(name).fit(se="corrected", keep="arm", progress=False, **SAFE))
    for name in ("hard", "mcp", "lasso"):
        found[name] = of_fit(model().fit(penalty=name, select="terms", se="model"))
    found["columns"] = of_fit(model().fit(trust_covariance=False, se="corrected"))
    for name in ("ar1", "slopes"):
        unequal = model(name, weights="weight", variance_by="arm")
        found[f"unequal {name}"] = of_fit(unequal.fit(**SAFE))
    fixed = ba.covariance.RandomSlopes(noise=0.1, intercept=1, slope=0.1, rho=0)
    found["fixed"] = of_fit(model(fixed).fit(penalty=None))
    found["auto"] = repr(model("auto").covariance)
    found["ranking"] = model().rank_covariances().drop(columns="note")
    boot = model().fit(**SAFE).bootstrap(4, seed=1, progress=False)
    found["bootstrap"] = [boot.term_frequency, boot.selections, boot.estimates]
    return found


def wide_fits():
    trusting, safe = wide_model().fit(select="terms"), wide_model().fit(se="corrected", **SAFE)
    boot = safe.bootstrap(2, seed=1, progress=False)
    return {
        "trusting": of_fit(trusting),
        "safe": of_fit(safe),
        "default effects": safe.effects(),
        "dropped": safe.effects("x200"),
        "bootstrap": boot.term_frequency[:8],
        "ranking": wide_model().rank_covariances(["ar1", "slopes"]).drop(columns="note"),
    }


def sample(prior):
    return model(formula=PLAIN, weights="weight", variance_by="arm").sample(
        prior=prior,
        covariance_prior=ba.priors.CovariancePrior(ratio_spread=1.0),
        sampler="gibbs",
        seed=1,
        progress=False,
        **SAFE,
    )


def draws(posterior):
    """(chain, draw, quantity): effects, means and the covariance parameters."""
    group = posterior.trace["posterior"]
    parts = [posterior.effect_draws(["x1", "x2", "site", "arm"]), posterior.mean_draws(GRID)]
    parts = [part.to_numpy().reshape(4, -1, part.shape[1]) for part in parts]
    return np.dstack([*parts, *(group[name] for name in posterior.covariance_parameters.index)])


def analyse():
    return ba.analyse(
        PLAIN,
        table(),
        cluster="id",
        time="time",
        covariance="auto",
        keep="arm",
        seed=1,
        progress=False,
        level=0.9,
        draws=1_000,
        missing="drop",
        weights="weight",
        variance_by="arm",
    )


def the_rest(analysis, folder):
    """The report, the plots, the predictive trace and the PyMC model."""
    fit, both = analysis.fit, {"Fit": analysis.fit, "Posterior": analysis.posterior}
    figures = [
        ba.plots.coefficients(both, scale="data"),
        ba.plots.curves(fit, residuals=False),
        ba.plots.effects(both, "arm", at={"x1": 0}, between=None, level=0.9, simultaneous=True),
        ba.plots.means(both, along="z1", by="arm", level=0.9),
        ba.plots.trajectories(fit, subjects=[1, 2]),
        *(result.plot(kind) for result in (fit, analysis) for kind in ("means", "effects")),
    ]
    analysis.to_html(folder / "report.html")
    trace = analysis.posterior.predictive_trace(seed=0)
    return {
        "fit": of_fit(fit),
        "class": isinstance(analysis, ba.Comparison),
        "report": "Which terms matter" in analysis.summary(),
        "html": "<img" in (folder / "report.html").read_text(encoding="utf-8"),
        "figures": [type(figure).__name__ for figure in figures],
        "replicates": list(trace["posterior_predictive"]["y"].shape),
        "pymc": {"beta", "slope", "mu", "y"} <= set(model().to_pymc(select="terms").named_vars),
    }


def saved_results():
    """What format 1 could not hold, as (name, fit, posterior)."""
    run = {"draws": 20, "chains": 2, "seed": 1, "progress": False, "sampler": "gibbs"}
    cases = {
        "slopes": (model(), "spike_slab", "corrected", SAFE),
        "unequal": (model("ar1", weights="weight", variance_by="arm"), "horseshoe", "model", SAFE),
        "auto": (model("auto"), "normal", "robust", {"trust_covariance": False}),
        "thin": (
            model("rsm", data=with_a_site_of_one()),
            "lasso",
            "corrected",
            {"select": "terms"},
        ),
    }
    for name, (aplm, prior, se, options) in cases.items():
        yield name, aplm.fit(se=se, **options), aplm.sample(prior=prior, **options, **run)


def with_a_site_of_one():
    data = table()
    return data.assign(site=data["site"].cat.add_categories("d").mask(data["id"] == 1, "d"))


def saved_fits():
    """Fits that have no posterior beside them."""
    wide = wide_model().fit(se="corrected", **SAFE)
    return {"wide": wide, "refit": model().fit(**SAFE).refit(), "wide-refit": wide.refit()}


def reopened(fit_path, posterior_path, rows):
    fit, posterior = ba.load(fit_path), ba.load(posterior_path)
    return [of_fit(fit, rows), of_posterior(posterior, rows), of_comparison(fit, posterior, rows)]


def reopened_fit(path, rows):
    fit = ba.load(path)
    return of_fit(fit, rows, effects=rows or len(fit.selection) < 100)
