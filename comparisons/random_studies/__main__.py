"""How often is `analyse` confidently wrong, on studies that nobody picked?"""

from typing import Any

import pandas as pd

from comparisons import common
from comparisons.random_studies.generator import HOLED, SERIES, SHARP
from comparisons.random_studies.scoring import CLEAR, score

FEATURES = ["subjects", "visits", "spacing", "treated", "dropout", "covariance", "tails", "shape"]
FEATURES += ["effect", "time", "covariates", "family", "sites", "missing"]


def tables(records: list[dict[str, Any]]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each study, and one for each verdict beside its study's features."""
    studies = pd.DataFrame(records)
    studies["warns"] = studies["warnings"].str.len() > 0
    studies["plain"] = (
        (studies["subjects"] >= 30)
        & studies["covariates"].isin(["none", "few"])
        & (studies["dropout"] == "none")
    )
    studies["subjects"] = pd.cut(
        studies["subjects"], [9, 19, 49, 300], labels=["10–19", "20–49", "50–300"]
    )
    studies["visits"] = pd.cut(studies["visits"], [2, 4, 7, 10], labels=["3–4", "5–7", "8–10"])
    rows = [{"seed": r["seed"]} | verdict for r in records for verdict in r.get("verdicts", ())]
    return studies, pd.DataFrame(rows).merge(studies[["seed", *FEATURES]])


def by_question(verdicts: pd.DataFrame, studies: int) -> pd.DataFrame:
    groups = verdicts.groupby(["side", "question"])
    table = pd.DataFrame({"judged": groups.size(), "covers, %": 100 * groups["covered"].mean()})
    table["missed"], table["confidently wrong"] = groups["missed"].sum(), groups["wrong"].sum()
    table["% of judged"] = 100 * groups["wrong"].mean()
    table["% of studies"] = 100 * table["confidently wrong"] / studies
    return table.reset_index()


def by_feature(studies: pd.DataFrame, verdicts: pd.DataFrame) -> pd.DataFrame:
    parts = []
    for feature in FEATURES:
        shares = (
            studies[["warns", "refused", "crashed"]]
            .astype(bool)
            .groupby(studies[feature], observed=True)
        )
        table = 100 * shares.mean()
        for side, own in verdicts.groupby("side"):
            means = 100 * own.groupby(feature, observed=True)[["covered", "wrong"]].mean()
            table[f"{side} covers"], table[f"{side} wrong"] = means["covered"], means["wrong"]
        table.insert(0, "studies", shares.size())
        parts.append(table.rename(index=lambda value, name=feature: f"{name}: {value}"))
    return pd.concat(parts).reset_index(names="feature")


def main() -> None:
    options = common.arguments(__doc__, HOLED + 100)
    seeds = range(5 * SERIES, 5 * SERIES + options.replicates)
    studies, verdicts = tables(common.logged("random_studies", options, score, seeds))
    plain, nested = studies[studies["plain"]], studies["sites"] != "none"
    simple = ~nested & (studies["family"] == "gaussian")
    linked, held = ~nested & ~simple, ~studies["shape"].isin(SHARP) | (studies["time"] == "factor")
    held &= simple

    def section(title: str, which: str, some: pd.Series) -> list[str]:
        if not some.any():  # a short run lacks the later kinds
            return []
        table = by_question(verdicts[verdicts["seed"].isin(studies["seed"][some])], some.sum())
        return [f"## {title}", f"{some.sum():,} studies{which}.", common.markdown(table, 1)]

    refused, crashed = studies[["refused", "crashed"]].astype(bool).sum()
    common.publish(
        options,
        "random_studies",
        "Random studies",
        f"`analyse` ran on {len(studies):,} two-arm studies from "
        "[the generator](../random_studies/generator.py). Each result was printed, plotted, saved "
        f"and loaded. {refused} were refused with an `APLMError`, and {crashed} crashed. Of the "
        f"{len(plain)} with 30 or more subjects, few covariates and no dropout, "
        f"{plain['warns'].sum()} ({plain['warns'].mean():.1%}) got a warning.",
        "The estimates are the arms' difference at the last visit and at an earlier one, the "
        "control arm's change from the first visit to a later one, and the first covariate's "
        "slope. One is *missed* when its 99.9% interval misses the truth, and *confidently wrong* "
        "when no warning names the cause either. `covers` is for the 95% interval. The posterior "
        f"is judged only where the fit's estimate is {CLEAR} errors from 0.",
        common.markdown(by_question(verdicts, len(studies)), 1),
        *section("A Gaussian response, without sites", "", simple),
        *section(
            "Curves that four even knots can hold",
            " of those, without an early peak or a step, or with time as a factor",
            held,
        ),
        *section(
            "Events, counts and amounts",
            ". An estimate is a risk difference for an event, and else a ratio",
            linked,
        ),
        *section("Subjects within sites", ", of every family", nested),
        *section("Missing covariates", ", of every kind", studies["missing"] != "none"),
        "## By feature",
        "Per cent of the studies, and then of all the estimates that were judged.",
        common.markdown(by_feature(studies, verdicts), 1),
    )


if __name__ == "__main__":
    main()
