"""One random study, analysed and set against its truth."""

import tempfile
import traceback
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import bayes_aplm as ba
from comparisons import common
from comparisons.random_studies.generator import RandomStudy, draw_study

CAUSES = {
    "fit": ("rest on single subjects", "rest on very few", "does not fit the curve"),
    "posterior": ("trusts the covariance", "lies far from", "R-hat", "Too few subjects inform"),
}
"""What a warning must say to excuse a miss. The posterior has the fit's excuses too."""
CLEAR = 6


def score(seed: int, missing: str = "auto") -> dict[str, Any]:
    """The study's features and outcome, and the verdicts on each of its questions."""
    study = draw_study(seed)
    found = {"seed": seed, **study.features, "refused": "", "crashed": ""}
    try:
        with common.counting_warnings() as warned:
            result = ba.analyse(
                study.formula,
                study.data,
                cluster="id",
                time="week",
                keep="arm",
                nested_in="site" if "site" in study.data else None,
                family=study.features["family"],
                missing=missing,
                seed=seed,
                progress=False,
            )
    except ba.APLMError as error:
        return found | {"refused": str(error)}
    except Exception:
        return found | {"crashed": traceback.format_exc()}
    found["warnings"] = [str(warning.message) for warning in warned]
    try:
        use(result)
        return found | {"verdicts": _verdicts(study, result, found["warnings"])}
    except Exception:  # a result that cannot be used is a crash, whatever it raises
        return found | {"crashed": traceback.format_exc()}


def use(result: ba.Comparison, plots: tuple[str, ...] = ("overview", "means", "effects")) -> None:
    """Print, plot, save and load."""
    with common.counting_warnings(), tempfile.TemporaryDirectory() as folder:
        assert "Which terms matter" in str(result)
        for kind in plots:
            plt.close(result.plot(kind))
        if not result.formula_terms["kept"].all():
            plt.close(result.posterior.plot("models"))
        for side in (result.fit, result.posterior):
            side.save(Path(folder) / "result.nc")
            assert ba.load(Path(folder) / "result.nc").selected == side.selected


def _was_refused(result: ba.Comparison, arguments: dict[str, Any], warnings: list[str]) -> bool:
    """Whether a question is about a visit that the analysis has said it cannot identify."""
    if any("cannot identify" in text for text in warnings):
        try:
            with common.counting_warnings():
                result.fit.effects(**arguments)
        except ba.DataError:
            return True
    return False


def _verdicts(
    study: RandomStudy, result: ba.Comparison, warnings: list[str]
) -> list[dict[str, Any]]:
    rows = []
    for question, (arguments, truth) in study.questions.items():
        said, causes, clear = list(warnings), list[str](), True
        if _was_refused(result, arguments, warnings):
            continue
        for side in ("fit", "posterior"):
            with common.counting_warnings() as warned:
                usual, wide = (
                    getattr(result, side).effects(**arguments, level=level).iloc[0]
                    for level in (0.95, 0.999)
                )
            said += [str(warning.message) for warning in warned]
            causes += CAUSES[side]
            missed = bool(truth < wide["lower"] or truth > wide["upper"])
            if clear:
                rows.append(
                    {"question": question, "side": side, "truth": truth}
                    | {name: float(usual[name]) for name in ("estimate", "se")}
                    | {"covered": bool(usual["lower"] <= truth <= usual["upper"]), "missed": missed}
                    | {
                        "wrong": missed
                        and not any(cause in text for cause in causes for text in said)
                    }
                )
            estimate, se = usual["estimate"], usual["se"]
            if arguments.get("measure") == "ratio":
                estimate, se = np.log(estimate), se / estimate
            clear = abs(estimate) > CLEAR * se
    return rows
