"""Keeps what a release saves, and what it reads from its own files.

Copy this file into a checkout of the release, and run it there once:
`python record.py <folder>`. It writes that release's files, unless the folder has some, and then
`answers.json`. It uses public names alone. Never edit those files to follow the package.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_aplm as ba

FORMULA = "y ~ x1 + x2 * arm + x3 + s(z1, knots=2)"
ROLES = {"cluster": "id", "time": "time"}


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


def answers(result, rows):
    """What a loaded result holds. The first release had no `selection`, `tests` or `means`."""
    table = result.coefficients()
    found = {
        "coefficients": table[table["selected"]] if len(table) > 30 else table,
        "selected": result.selected,
        "covariance": result.covariance_parameters,
        "curves": {name: result.smooth(name)[::33] for name in result.smooth_names},
        "notes": result.notes,
    }
    if isinstance(result, ba.Posterior):
        found["draws"] = result.trace["posterior"]["beta"].to_numpy()[:, ::7]
    else:
        found["lam"] = result.lam
    if rows:
        found["residuals"] = result.residuals("whitened").to_numpy()[:5]
    if hasattr(result, "selection"):
        found["selected_terms"] = result.selected_terms
    return plain(found)


def table(family="gaussian"):
    design = {"beta": [1.5, 1, 0, 0], "cluster_size": 4, "factors": {"arm": [0, 0.6]}}
    return ba.datasets.simulate(48, 4, subject_level=["x2", "arm"], family=family, **design)


class OwnPenalty(getattr(ba.penalties, "Penalty", object)):
    def derivative(self, beta, lam):
        return lam / (1 + 5 * np.abs(beta))


class OwnPrior(getattr(ba.priors, "Prior", object)):
    def scales(self, terms):
        import pymc as pm

        return pm.HalfNormal("size", 1, shape=terms)


def exponential(times, xp, decay):
    return xp.exp(-decay * np.abs(times[:, None] - times[None, :]))


def results():
    """(name, fit, posterior), with what the earlier formats could not hold."""
    data, run = table(), {"draws": 20, "chains": 2, "seed": 1, "progress": False}
    safe = {"select": "terms", "trust_covariance": False}
    gibbs = run | safe | {"prior": "spike_slab", "sampler": "gibbs"}
    holed = data.assign(x1=data["x1"].mask(data.index % 9 == 0))
    events = table("binomial")
    events.loc[events["x3"] + events["x1"] > 0.45, "y"] = 1
    events["far"] = np.maximum(events["x3"] + events["x1"] - 0.45, 0)
    models = {
        "imputed": ba.APLM(FORMULA, holed, missing="impute", imputations=3, **ROLES),
        "weighted": ba.APLM(
            FORMULA, data.assign(w=1 + data["id"] % 3), sampling_weights="w", **ROLES
        ),
        "calibrated": ba.APLM(FORMULA, data, covariance="auto", **ROLES),
    }
    for name, model in models.items():
        yield name, model.fit(se="corrected", **safe), model.sample(**gibbs)
    own = ba.covariance.Custom(exponential, {"decay": (0, 1, np.inf)})
    model = ba.APLM(FORMULA, data, covariance=own, **ROLES)
    yield "own", model.fit(penalty=OwnPenalty()), model.sample(prior=OwnPrior(), **run)
    model = ba.APLM("y ~ x1 + x2 + far", events, family="binomial", **ROLES)
    yield "separated", model.fit(bias_reduction=True), model.sample(**gibbs)


def study(checkpoint, replicates, started=None):
    """A study with conditions. `started` collects the seeds that its method is given."""

    def generate(seed, n):
        return ba.datasets.simulate(n, seed, beta=[3, 0.8, 0, 0], return_truth=True)

    def paper(data, seed):
        if started is not None:
            started.append(seed)
        model = ba.APLM("y ~ . + s(z1) + s(z2)", data, covariance="exchangeable", **ROLES)
        return model.fit(tuning="paper")

    options = {"conditions": {"n": [40, 60]}, "n_jobs": 1, "progress": False}
    found = ba.run_study(generate, {"paper": paper}, replicates, checkpoint=checkpoint, **options)
    return plain(found.results[["n", "replicate", "term", "estimate", "se", "selected"]])


def main(folder):
    folder.mkdir(exist_ok=True)
    found = {}
    if not any(folder.glob("*.nc")):
        for name, fit, posterior in results():
            for rows, part in ((True, "rows"), (False, "bare")):
                fit.save(folder / f"{name}-{part}-fit.nc", rows=rows)
                posterior.save(folder / f"{name}-{part}-posterior.nc", rows=rows)
        study(folder / "checkpoint", 2)
        found["study"] = study(None, 3)
    for path in sorted(folder.glob("*.nc")):
        found[path.stem] = answers(ba.load(path), "-rows-" in path.stem)
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items()]
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ba.APLMWarning)
    main(Path(sys.argv[1]))
