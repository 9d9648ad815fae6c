"""Does `analyse` select the right terms, in formulas that nobody picked?"""

import traceback
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayes_aplm as ba
from comparisons import common
from comparisons.random_studies.formulas import (
    ABOVE,
    KINDS,
    MAIN,
    FormulaStudy,
    draw_formula_study,
    lines,
)
from comparisons.random_studies.scoring import use

USUAL, LARGE, TEN, HUNDRED = 0, 100_000, 200_000, 300_000
"""The first seed of each part: 5 to 30 candidates, 31 to 100, and exactly 10 and 100 lines."""
FDR = 0.1
SIDES = "fit", "posterior"


def draw(seed: int) -> FormulaStudy:
    """The kinds of formula take turns."""
    if seed >= TEN:
        return draw_formula_study(seed, lines, *((100, 15) if seed >= HUNDRED else (10, 6)))
    sizes = (36, 101) if seed >= LARGE else (5, 31)
    size = int(np.random.default_rng([2013, 3, seed]).integers(*sizes))
    return draw_formula_study(seed, KINDS[seed % len(KINDS)], size)


def score(seed: int) -> dict[str, Any]:
    """The study's features, and a verdict on each candidate. Every tenth is plotted and saved."""
    study = draw(seed)
    found = {"seed": seed, **study.features, "focus": bool(study.focus), "failure": ""}
    options = {"family": study.features["family"], "focus": study.focus, "seed": seed}
    try:
        with common.counting_warnings() as warned:
            result = ba.analyse(
                study.formula, study.data, cluster="id", time="week", progress=False, **options
            )
            found["warns"] = bool(warned)
            assert "Which terms matter" in str(result)
            if seed % 10 == 0:
                use(result, ("overview", "effects"))
            return found | {"terms": _verdicts(study, result)}
    except Exception:  # a refusal too, since every study here can be analysed
        return found | {"failure": traceback.format_exc()}


def _verdicts(study: FormulaStudy, result: ba.Comparison) -> list[dict[str, Any]]:
    table, tests = result.formula_terms, result.fit.tests()
    assert set(table.index) == set(study.terms)
    discovered = {side: getattr(result, side).select(fdr=FDR) for side in SIDES}
    seen = -special.ndtri(tests["p_value"].reindex(table.index) / 2)
    return [
        {
            "strength": study.signals.get(label, 0.0),
            "margins": len(set(study.terms[label].margins)),
            "columns": study.terms[label].columns.shape[1],
            "test": float(seen[label]),
        }
        | {side: bool(table.loc[label, f"{side}_selected"]) for side in SIDES}
        | {f"{side} at the rate": label in discovered[side] for side in SIDES}
        for label in table.index[~table["kept"]]
    ]


def tables(records: list[dict[str, Any]]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each study, and one for each candidate beside its study's features."""
    studies = pd.DataFrame(records)
    rows = [{"seed": r["seed"]} | term for r in records for term in r.get("terms", ())]
    return studies, pd.DataFrame(rows).merge(studies.drop(columns="terms"))


def _mean(values: pd.Series, digits: int) -> str:
    return f"{values.mean():.{digits}f} ({values.sem():.{digits}f})" if len(values) else ""


def false_terms(terms: pd.DataFrame, side: str) -> pd.Series:
    """The number in each study."""
    return (terms[side] & (terms["strength"] == 0)).groupby(terms["seed"]).sum()


def selections(terms: pd.DataFrame, by: str) -> pd.DataFrame:
    rows = {}
    for name, own in [*terms.groupby(by, sort=by != "kind"), ("all", terms)]:
        mains = own[(own["strength"] == MAIN) & (own["margins"] == 0)]
        upper = own[own["strength"] == ABOVE]
        row: dict[str, Any] = {"studies": own["seed"].nunique()}
        for side in SIDES[::-1]:
            row[f"{side}: false terms"] = _mean(false_terms(own, side), 2)
            row[f"{side}: main effects, %"] = _mean(100 * mains[side], 1)
            row[f"{side}: terms above, %"] = _mean(100 * upper[side], 1)
        rows[name] = row
    return pd.DataFrame(rows).T.reset_index(names=by)


def signals(terms: pd.DataFrame) -> pd.DataFrame:
    """By the kind of signal, with the median |z| of its tests as a check of its strength."""
    main = (terms["strength"] == MAIN) & (terms["margins"] == 0)
    upper, single = terms["strength"] == ABOVE, terms["columns"] == 1
    power = terms["kind"] == "powers"
    groups = {
        "main effect of one column": main & single,
        "main effect of several": main & ~single,
        "interaction of one column": upper & single & ~power,
        "interaction of several": upper & ~single,
        "power": upper & power,
    }
    rows = {
        name: {"signals": at.sum(), "median z of its test": f"{terms['test'][at].median():.1f}"}
        | {f"{side} finds, %": _mean(100 * terms[side][at], 1) for side in SIDES[::-1]}
        for name, at in groups.items()
    }
    return pd.DataFrame(rows).T.reset_index(names="signal")


def false_discovery_rates(parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
    rows = {}
    for name, terms in parts.items():
        row: dict[str, Any] = {"studies": terms["seed"].nunique()}
        for side in SIDES[::-1]:
            taken = terms[column := f"{side} at the rate"].groupby(terms["seed"]).sum()
            shares = false_terms(terms, column) / np.maximum(taken, 1)
            row[f"{side}: false discovery rate, %"] = _mean(100 * shares, 1)
            row[f"{side}: signals found, %"] = _mean(100 * terms[column][terms["strength"] > 0], 1)
        rows[name] = row
    return pd.DataFrame(rows).T.reset_index(names="candidates")


def main() -> None:
    options = common.arguments(__doc__, replicates=800)
    shares = {USUAL: 1, LARGE: 0.1, TEN: 0.25, HUNDRED: 0.125}
    seeds = [first + k for first, n in shares.items() for k in range(int(n * options.replicates))]
    seeds = [seed + 80_000 for seed in seeds]  # apart from those that the tests use
    studies, terms = tables(common.logged("random_selection", options, score, seeds))
    usual, large, ten, hundred = (terms[terms["seed"] // LARGE == k] for k in range(4))
    parts = {"10 lines": ten, "100 lines": hundred, "5 to 30, of any kind": usual}
    common.publish(
        options,
        "random_selection",
        "Selection in random studies",
        f"`analyse` ran on {len(studies):,} studies from "
        "[the generator of formulas](../random_studies/formulas.py), and each report was printed. "
        f"{(studies['failure'] != '').sum()} failed. The studies have 40 to 250 subjects with 3 to "
        "6 visits, any family, six kinds of covariance, and neighbouring candidates that correlate "
        "by 0, 0.4 or 0.8. A quarter have no signal, and a quarter have a focus, whose terms are "
        "not judged.",
        f"A main effect stands {MAIN:g} standard errors from 0. A *term above* is an interaction, "
        f"a power or a varying coefficient, which stands {ABOVE:g} from 0 beside margins of "
        f"{MAIN:g}. The errors are those of the full model under the true covariance. For a term "
        "of several columns, its expected χ² has the p-value of that z. *False terms* are counted "
        "per study. Monte Carlo errors are in brackets.",
        "## Up to 30 candidates",
        *(common.markdown(selections(usual, by)) for by in ("kind", "family", "correlation")),
        common.markdown(signals(usual)),
        "## 31 to 100 candidates",
        common.markdown(selections(large, "kind")),
        f"## `select(fdr={FDR:g})`",
        "With 10 lines there are up to 6 signals, and with 100 up to 15.",
        common.markdown(false_discovery_rates(parts | {"31 to 100, of any kind": large})),
    )


if __name__ == "__main__":
    main()
