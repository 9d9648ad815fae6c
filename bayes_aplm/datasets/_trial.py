"""An invented clinical trial, for examples that need no download."""

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import count, seed_or_none

_WEEKS = np.array([1, 2, 3, 4, 6, 8, 10, 12])


def simulate_trial(n_subjects: int = 160, seed: int | None = None) -> pd.DataFrame:
    """A symptom `score` at eight visits over twelve weeks. No real person is in these data.

    The columns are `id`, `week`, `arm`, `site`, `sex`, `age`, `bmi`, `smoker`, `baseline` and
    `score`. Scores fall quickly and then level off. The drug lowers them by a further
    5·(1 − exp(−week/3)). They rise by 0.6 for each point of `baseline`, and by 2 and 4 at the
    second and third `site`. Nothing else matters. Each subject has a level and a slope of their
    own, and about a fifth leave early, at random.
    """
    n, rng = count("n_subjects", n_subjects, 10), np.random.default_rng(seed_or_none(seed))

    def factor(*levels: str) -> pd.Categorical:
        return pd.Categorical.from_codes(rng.permutation(n) % len(levels), pd.Index(levels))

    subjects = pd.DataFrame(
        {
            "id": np.arange(1, n + 1),
            "arm": factor("placebo", "drug"),
            "site": factor("north", "central", "south"),
            "sex": factor("female", "male"),
            "age": rng.integers(25, 75, n),
            "bmi": rng.normal(27, 4, n).round(1),
            "smoker": pd.Categorical(np.where(rng.random(n) < 0.25, "yes", "no")),
            "baseline": rng.normal(30, 5, n).round(),
        }
    )
    visits = np.where(rng.random(n) < 0.2, rng.integers(3, len(_WEEKS), n), len(_WEEKS))
    who, visit = np.nonzero(np.arange(len(_WEEKS)) < visits[:, None])
    data, week = subjects.iloc[who].reset_index(drop=True), _WEEKS[visit]
    data.insert(1, "week", week)
    fall = (6 + 5 * (data["arm"] == "drug")) * -np.expm1(-week / 3)
    mean = 10 + 0.6 * data["baseline"] + 2 * data["site"].cat.codes - fall
    own = rng.normal(0, 2.5, n)[who] + rng.normal(0, 0.3, n)[who] * week
    return data.assign(score=(mean + own + rng.normal(0, 1.5, len(data))).round(1))
