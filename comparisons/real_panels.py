"""How often unrelated candidates are selected on real panels."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_aplm as ba
from comparisons import common
from comparisons.panels import MEASURED, Panel

NOISE = [f"noise{k}" for k in range(10)]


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


def fit(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    return ba.APLM(data=data, **data.attrs["model"]).fit().coefficients().loc[NOISE]


def paper(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    model = ba.APLM(data=data, covariance="exchangeable", **data.attrs["model"])
    return model.fit(tuning="paper").coefficients().loc[NOISE]


def sample(data: pd.DataFrame, seed: int, **run: Any) -> pd.DataFrame:
    model = ba.APLM(data=data, **data.attrs["model"])
    return model.sample(seed=seed, **{"cores": 1} | run).coefficients().loc[NOISE]


def noise_study(panels: dict[str, Panel], methods: Any, options: Namespace, **more: Any) -> str:
    """The shares of the runs that select noise, and the numbers that fail."""
    generate, more = partial(noisy, panels=panels), more | {"conditions": {"panel": list(panels)}}
    study = common.run_study(f"noise-{min(panels)}", options, generate, methods, **more)
    table = study.performance
    table["selects noise"], table["selects noise_mcse"] = 1 - table["exact"], table["exact_mcse"]
    return common.measures(table, {"selects noise": 3}, "failed")


def main() -> None:
    options = common.arguments(__doc__, replicates=100)
    panels = {name: load() for name, load in MEASURED.items()}
    methods = {"the paper's estimator": paper, "fit()": fit, "sample()": sample}
    common.publish(
        options,
        "real_panels",
        "Unrelated candidates on real panels",
        f"Ten candidates are added to each model. {with_noise.__doc__} The table has the shares "
        f"of {options.replicates} runs that select one or more of the ten, with Monte Carlo "
        "errors. The paper's estimator has the exchangeable covariance. The other two have no "
        "options.",
        noise_study(panels, methods, options),
        "\n".join(f"- {name}: `{panel.formula}`" for name, panel in panels.items()),
    )


if __name__ == "__main__":
    main()
