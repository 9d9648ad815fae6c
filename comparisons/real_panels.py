"""How often unrelated candidates are selected on real panels, under the exchangeable covariance."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_aplm as ba
from comparisons import common
from comparisons.panels import MEASURED, Panel

NOISE = [f"noise{k}" for k in range(10)]
AUTOMATIC = common.SAFE | {"knots": "auto"}


def with_noise(data: pd.DataFrame, cluster: str, time: str, seed: int) -> pd.DataFrame:
    """Five normal baseline values, and five more that are multiplied by standardised time."""
    codes = pd.factorize(data[cluster])[0]
    values = np.random.default_rng(seed).standard_normal((codes.max() + 1, len(NOISE)))[codes]
    values[:, 5:] *= ((data[time] - data[time].mean()) / data[time].std()).to_numpy()[:, None]
    return data.assign(**dict(zip(NOISE, values.T, strict=True)))


def noisy(seed: int, panel: str, panels: dict[str, Panel]) -> tuple[pd.DataFrame, ba.Truth]:
    formula, data, options = panels[panel]
    data = with_noise(data, options["cluster"], options["time"], seed)
    data.attrs["model"] = options | {"formula": f"{formula} + {' + '.join(NOISE)}"}
    return data, ba.Truth(dict.fromkeys(NOISE, 0.0))


def fit(data: pd.DataFrame, seed: int, **options: Any) -> pd.DataFrame:
    model, firth = data.attrs["model"], data.attrs["model"].get("family") == "binomial"
    return (
        ba.APLM(data=data, **model).fit(bias_reduction=firth, **options).coefficients().loc[NOISE]
    )


def sample(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    model = ba.APLM(data=data, **data.attrs["model"])
    return model.sample(seed=seed, **AUTOMATIC, **common.SHORT_GIBBS).coefficients().loc[NOISE]


def noise_study(panels: dict[str, Panel], methods: Any, options: Namespace, **more: Any) -> str:
    """The shares of the runs that select noise, that warn about the covariance, and that fail."""
    generate, more = partial(noisy, panels=panels), more | {"conditions": {"panel": list(panels)}}
    study = common.run_study(f"noise-{min(panels)}", options, generate, methods, **more)
    table = study.performance.assign(warns=common.doubts(study))
    table["selects noise"], table["selects noise_mcse"] = 1 - table["exact"], table["exact_mcse"]
    return common.measures(table, {"selects noise": 3}, "warns", "failed")


def main() -> None:
    options = common.arguments(__doc__, replicates=100)
    panels = {name: load() for name, load in MEASURED.items()}
    methods = {
        "SCAD, the defaults": fit,
        "SCAD, whole terms": partial(fit, select="terms"),
        "SCAD, both options": partial(fit, **common.SAFE),
        "SCAD, both options and automatic knots": partial(fit, **AUTOMATIC),
        "spike-and-slab, both options and automatic knots": sample,
    }
    common.publish(
        options,
        "real_panels",
        "Unrelated candidates on real panels",
        f"Ten candidates are added to each model. {with_noise.__doc__} The covariance is "
        'exchangeable. Both options are `select="terms"` and `trust_covariance=False`. The table '
        f"has the shares of {options.replicates} runs that select one or more of the ten, with "
        "Monte Carlo errors, and that warn about robust errors. The posterior"
        " has one chain of 500 draws.",
        noise_study(panels, methods, options),
        "\n".join(f"- {name}: `{panel.formula}`" for name, panel in panels.items()),
    )


if __name__ == "__main__":
    main()
