"""Subjects crossed with items: is the concern raised, and does its remedy hold the level?"""

from typing import Any

import numpy as np
import pandas as pd

import bayes_aplm as ba
from comparisons import common

OWNERS = ("item", "subject", "row")


def experiment(rng: np.random.Generator, owner: str, item_sd: float = 0.7) -> pd.DataFrame:
    """40 subjects all see 20 items. Their levels have standard deviations of 1 and 0.7, and the
    errors one of 1. The condition has no effect."""
    subject, item = np.divmod(np.arange(800), 20)
    condition = {"item": item % 2, "subject": subject % 2, "row": (subject + item) % 2}[owner]
    y = rng.normal(size=40)[subject] + item_sd * rng.normal(size=20)[item] + rng.normal(size=800)
    return pd.DataFrame({"id": subject, "item": item, "condition": condition, "y": y})


def fitted(data: pd.DataFrame, cluster: str = "id", beside: str = "") -> ba.Fit:
    formula = f"y ~ condition + C({beside})" if beside else "y ~ condition"
    with common.counting_warnings():
        return ba.APLM(formula, data, cluster=cluster).fit(penalty=None)


def remedied(data: pd.DataFrame, owner: str) -> ba.Fit:
    return fitted(data, "item", "id") if owner == "item" else fitted(data, "id", "item")


def run(case: tuple[str, float], seed: int) -> dict[str, Any]:
    owner, item_sd = case
    data = experiment(np.random.default_rng(seed), owner, item_sd)
    fits = {"rejects at first": fitted(data), "rejects with the remedy": remedied(data, owner)}
    with common.counting_warnings():
        return {
            "the condition belongs to": f"the {owner}" + ("" if item_sd else "; items are alike"),
            "a concern": fits["rejects at first"].assumptions()["concern"]["nesting"],
        } | {name: fit.tests()["p_value"]["condition"] < 0.05 for name, fit in fits.items()}


def main() -> None:
    options = common.arguments(__doc__, replicates=200)
    cases = [*((owner, 0.7) for owner in OWNERS), ("item", 0.0)]
    common.publish(
        options,
        "crossed",
        "Subjects crossed with items",
        f'{common.about(experiment)} The first fit has `cluster="id"`, and '
        "ignores the items. The remedy is that of the concern. Items do not differ in their "
        f"response to the condition. Each figure is a per cent of {options.replicates} runs, with "
        "its Monte Carlo error, and each test is at 5%.",
        common.means(common.repeat(run, cases, options.replicates, options.jobs)),
    )


if __name__ == "__main__":
    main()
