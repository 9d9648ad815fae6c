"""A user's program, written against release 21c84b4. It uses every public name of that release.

Never edit it to follow the package: it must keep running, and keep its answers.
"""

import warnings

import numpy as np
import pandas as pd

import bayes_aplm as ba

FORMULA = "y ~ x1 + x2 + x3 + x4 + s(z1)"
RICH = "y ~ scale(x1) + x2 * arm + C(site, Sum) + poly(x3, 2) + I(x4^2) + s(z1, knots=2)"
COVARIANCES = {
    "independence": ba.covariance.Independence(),
    "exchangeable": ba.covariance.Exchangeable(),
    "ar1": ba.covariance.AR1(),
    "car1": ba.covariance.CAR1(),
    "rsm": ba.covariance.RSM(),
    "unstructured": ba.covariance.Unstructured(),
}
PENALTIES = {
    "scad": ba.penalties.SCAD(a=3.7),
    "hard": ba.penalties.Hard(),
    "mcp": ba.penalties.MCP(gamma=3.0),
    "lasso": ba.penalties.Lasso(),
}
PRIORS = {
    "horseshoe": ba.priors.Horseshoe(expected_nonzero=None, slab_scale=2.0, slab_df=4.0),
    "spike_slab": ba.priors.SpikeSlab(expected_nonzero=None, slab_scale=1.0),
    "lasso": ba.priors.Lasso(scale=0.5),
    "normal": ba.priors.Normal(scale=2.5),
}


def generate(seed):
    errors = ba.covariance.RSM(noise=0.3, intercept=0.4, serial=0.6, decay=0.5)
    data, truth = ba.datasets.simulate(
        45, seed, beta=[3, 0.8, 0, 0], cluster_size=4, covariance=errors, return_truth=True
    )
    return data, ba.Truth(truth.coefficients, truth.curves, truth.mean)


def table():
    data = generate(0)[0]
    return data.assign(arm=np.where(data["id"] % 2, "a", "b"), site=data["id"] % 3)


def model(covariance="exchangeable", formula=FORMULA, data=None):
    data = table() if data is None else data
    return ba.APLM(formula, data, cluster="id", time="time", covariance=covariance, missing="drop")


def either_result(result, rows=True):
    """What a fit and a posterior both answer."""
    data = table()
    new = data.groupby("id").tail(1)[:3]
    found = {
        "coefficients": result.coefficients(0.9),
        "selected": result.selected,
        "smooth_names": result.smooth_names,
        "covariance": result.covariance_parameters,
        "curve": result.smooth("z1", [0.2, 0.7], 0.9),
        "mean": result.predict(new),
        "course": result.predict(new, 0.9, data[:12:2], interval="observation"),
        "summary": "x2" in result.summary(0.9) and isinstance(result.notes, tuple),
    }
    if rows:
        found["residuals"] = result.residuals("whitened")[:4]
        found["variogram"] = result.variogram(bins=3)
    return found


def of_fit(fit, rows=True):
    assert isinstance(fit, ba.Fit)
    return either_result(fit, rows) | {
        "lam": fit.lam,
        "path": fit.path[::25],
        "coefficient_path": fit.coefficient_path[::50].reset_index(),
        "knots": fit.knots,
        "knot_scores": fit.knot_scores,
    }


def of_posterior(posterior, rows=True):
    assert isinstance(posterior, ba.Posterior)
    found = either_result(posterior, rows) | {
        "divergences": posterior.divergences,
        "diagnostics": posterior.diagnostics,
        "seed": posterior.seed,
        "smooths": posterior.smooths,
        "smooth_draws": posterior.smooth_draws("z1", [0.5]).to_numpy()[:3],
        "trace": posterior.trace["posterior"]["beta"].to_numpy()[0, :2],
    }
    if rows:
        found["checks"] = posterior.predictive_checks(replicates=10, level=0.9, seed=0)
    return found


def of_comparison(fit, posterior):
    comparison = ba.compare(fit, posterior, 0.9)
    assert isinstance(comparison, ba.Comparison)
    assert comparison.fit is fit
    assert comparison.posterior is posterior
    return {
        "level": comparison.level,
        "terms": comparison.terms,
        "smooths": comparison.smooths.drop(columns="apart"),
        "agreement": comparison.agreement,
        "selection_table": comparison.selection_table,
        "by_lam": comparison.agreement_by_lam()[::25].reset_index(),
        "by_threshold": comparison.agreement_by_threshold([0.3, 0.9]),
        "reasons": comparison.reasons[["term", "kind"]],
        "latex": comparison.to_latex("selection"),
        "summary": "They agree on" in comparison.summary() and isinstance(comparison.notes, tuple),
    }


def fits():
    found = {"terms": model(formula=RICH).terms}
    for name, covariance in COVARIANCES.items():
        assert isinstance(covariance, ba.covariance.Covariance)
        found[name] = of_fit(model(covariance, RICH).fit(keep="arm"))
    for name, penalty in PENALTIES.items():
        assert isinstance(penalty, ba.penalties.Penalty)
        found[name] = of_fit(model().fit(penalty=penalty, se="corrected"))
        found[name]["derivative"] = penalty.derivative([0.5, 1.5, 4], 1.0)
    found["paper"] = of_fit(model().fit(tuning="paper", lam=[0.1, 0.5], zero_below=1e-3))
    found["again"] = of_fit(model("ar1").fit(reestimate=True, knots=[1, 3], folds=3, seed=1))
    fixed = model(ba.covariance.AR1(variance=2, rho=0.5)).fit(penalty=None, se="model")
    found["fixed"] = of_fit(fixed)
    found["ranking"] = model().rank_covariances(["independence", "ar1"], by="aic", folds=3, seed=0)
    boot = model().fit().bootstrap(5, seed=1, progress=False)
    assert isinstance(boot, ba.Bootstrap)
    found["bootstrap"] = [boot.coefficients(0.9), boot.frequency, boot.estimates, boot.lams]
    found["bootstrap"] += [len(boot.failures), boot.notes, "5 resamples" in boot.summary()]
    found["simulated"] = ba.datasets.simulate(
        2, 1, signal=0.5, n_covariates=9, correlation=0.5, times="irregular", errors="skewed"
    )
    return found


def sample(prior):
    assert isinstance(prior, ba.priors.Prior)
    return model().sample(
        prior=prior,
        keep=(),
        draws=1_000,
        tune=400,
        chains=4,
        seed=1,
        progress=False,
        smooth_prior=ba.priors.SmoothPrior(scale=1.0, df=4.0, line_scale=2.5),
        covariance_prior=ba.priors.CovariancePrior(scale=1.0, df=4.0, concentration=1.0),
        response_scale=None,
        target_accept=0.9,
        cores=None,
    )


def draws(posterior):
    """(chain, draw, quantity): the terms, the covariance parameters and two points of the curve."""
    group = posterior.trace["posterior"]
    curve = posterior.smooth_draws("z1", [0.2, 0.7]).to_numpy().reshape(4, -1, 2)
    return np.dstack([group["beta"], group["variance"], group["rho"], curve])


def study(checkpoint, replicates, started=None):
    def method(penalty):
        def run(data, seed):
            if started is not None:
                started.append(seed)
            return model(data=data).fit(penalty=penalty)

        return run

    methods = {"full": method(None), "scad": method("scad")}
    options = {"reference": "full", "level": 0.9, "n_jobs": 1, "progress": False}
    found = ba.run_study(generate, methods, replicates, seed=3, checkpoint=checkpoint, **options)
    again = ba.Study(found.results, found.runs, found.reference)
    return {
        "results": found.results,
        "runs": found.runs[["replicate", "method", "linear_error", "mean_error", "curve_error"]],
        "performance": again.performance.drop(columns="warned"),
        "agreement": again.agreement.reset_index(),
        "failures": len(found.failures),
        "summary": f"{replicates} replicates" in found.summary(),
    }


def cd4():
    data = ba.datasets.load_cd4(path=None)
    formula = "sqrt(cd4) ~ (age + smoke + drug + sexp)^2 + s(year) + s(cesd)"
    return ba.APLM(formula, data, cluster="id", time="year", covariance="rsm").fit().coefficients()


def the_rest(fit, posterior, folder):
    """Plots, reports, `loo`, the PyMC model and the errors."""
    figures = [fit.plot(kind, 0.9) for kind in ("overview", "coefficients", "smooths", "path")]
    figures += [posterior.plot(kind) for kind in ("residuals", "variogram", "checks", "prior")]
    both, comparison = {"Fit": fit, "Posterior": posterior}, ba.compare(fit, posterior)
    figures += [ba.plots.coefficients(both, 0.9), comparison.plot("sensitivity")]
    figures.append(ba.plots.curves(both, 0.9, bands=True, simultaneous=True))
    comparison.to_html(folder / "report.html")
    loo = posterior.loo()
    assert isinstance(loo, ba.Loo)
    with warnings.catch_warnings(record=True, action="always") as warned:
        model(data=table()[:40]).fit()
    errors = ba.DataError, ba.FormulaError, ba.LimitError, ba.StorageError
    return {
        "figures": [type(figure).__name__ for figure in figures],
        "html": "<img" in (folder / "report.html").read_text(encoding="utf-8"),
        "loo": [loo.se > 0, loo.p > 0, len(loo.pareto_k), isinstance(loo.unreliable, list)],
        "elpd": np.isclose(loo.elpd, loo.pointwise.sum()) and "elpd" in loo.summary(),
        "pymc": {"beta", "curve", "mu", "y", "rho"} <= set(model().to_pymc("normal").named_vars),
        "errors": [issubclass(error, ba.APLMError) for error in errors],
        "warnings": [
            issubclass(ba.ConvergenceWarning, ba.APLMWarning),
            any(issubclass(warning.category, ba.DataWarning) for warning in warned),
        ],
        "version": isinstance(ba.__version__, str),
    }


def saved_results():
    """Every covariance, penalty and prior that the release could save, as (fit, posterior)."""
    penalties = ["scad", "hard", "mcp", None, "scad", "mcp"]
    priors = ["horseshoe", "spike_slab", "lasso"] * 2
    errors = ["robust", "corrected", "model"] * 2
    for name, penalty, prior, se in zip(COVARIANCES, penalties, priors, errors, strict=True):
        aplm = model(name, RICH)
        posterior = aplm.sample(prior=prior, keep="arm", draws=20, chains=2, seed=1, progress=False)
        yield name, aplm.fit(penalty=penalty, se=se, keep="arm"), posterior


def reopened(fit_path, posterior_path, rows):
    fit, posterior = ba.load(fit_path), ba.load(posterior_path)
    return [of_fit(fit, rows), of_posterior(posterior, rows), of_comparison(fit, posterior)]


def save(result, path, rows):
    result.save(path, rows=rows)


def plain(value):
    """An answer as JSON data. A table is a dictionary of columns, so that it may gain some."""
    if isinstance(value, pd.DataFrame):
        return {"index": plain(value.index.tolist())} | plain(value.to_dict("list"))
    if isinstance(value, dict | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return None if np.isnan(value) else float(f"{value:.10g}")
    return value.item() if isinstance(value, np.generic) else value
