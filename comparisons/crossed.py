"""Subjects crossed with items: do the two-way errors hold the level?"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayes_aplm as ba
from comparisons import common

OWNERS = ("item", "subject", "row")
DESIGNS = {"16 items": (16, 1.0), "40 items": (40, 1.0), "40 items, a quarter seen": (40, 0.25)}


def experiment(rng: np.random.Generator, items: int, seen: float, family: str) -> pd.DataFrame:
    """60 subjects see all the items, or some at random. Their levels have standard deviations of 1
    and 0.7, and a Gaussian error has one of 1. Three binary conditions belong to the item, the
    subject and the row. None has an effect on average. Items differ in their response to the last
    two, and subjects in theirs to the first and the last, each with a deviation of 0.5."""
    subject, item = np.divmod(rng.permutation(60 * items)[: round(60 * items * seen)], items)
    own = {"item": item % 2, "subject": subject % 2, "row": (subject // 2 + item // 2) % 2}
    by_item, by_subject = rng.normal(size=(3, items))[:, item], rng.normal(size=(3, 60))[:, subject]
    eta = by_subject[0] + 0.7 * by_item[0]
    eta += 0.5 * (by_item[1] * (own["subject"] - 0.5) + by_subject[1] * (own["item"] - 0.5))
    eta += 0.5 * (by_item[2] + by_subject[2]) * (own["row"] - 0.5)
    if family == "gaussian":
        y = eta + rng.normal(size=len(eta))
    else:
        y = 1 * (rng.random(len(eta)) < special.expit(eta))
    conditions = {f"of_{owner}": values for owner, values in own.items()}
    return pd.DataFrame({"id": subject, "item": item, "y": y, **conditions})


def run(case: tuple[str, str], seed: int) -> dict[str, Any]:
    family, design = case
    data = experiment(np.random.default_rng(seed), *DESIGNS[design], family)
    given = {"formula": "y ~ of_item + of_subject + of_row", "cluster": "id", "family": family}
    with common.counting_warnings():
        plain = ba.APLM(data=data, **given).fit(penalty=None)
        model = ba.APLM(data=data, crossed_with="item", **given)
        fit, posterior = model.fit(), model.sample(seed=seed, draws=200, chains=2, cores=1)
        rejected = fit.tests()["p_value"] < 0.05
        return {
            "design": f"{family}, {design}",
            "a concern": plain.assumptions()["concern"]["nesting"],
            "one-way: item": plain.tests()["p_value"]["of_item"] < 0.05,
            **{f"two-way: {owner}": rejected[f"of_{owner}"] for owner in OWNERS},
            "the fit selects": bool(fit.selected),
            "the posterior selects": bool(posterior.selected),
        }


def main() -> None:
    options = common.arguments(__doc__, replicates=400)
    cases = list(product(("gaussian", "binomial"), DESIGNS))
    common.publish(
        options,
        "crossed",
        "Subjects crossed with items",
        f'{common.about(experiment)} The one-way fit has `cluster="id"` alone, and the concern is '
        'its own. The others add `crossed_with="item"`. The table has how often a condition is '
        "rejected at 5%, and how often any is selected. Each figure is a per cent of "
        f"{options.replicates} runs, with its Monte Carlo error.",
        common.means(common.repeat(run, cases, options.replicates, options.jobs)),
    )


if __name__ == "__main__":
    main()
