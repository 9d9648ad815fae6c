"""Simulation-based calibration of a prior and a covariance that are written with public names."""

from typing import Any

import numpy as np

import bayes_aplm as ba
from comparisons import common
from comparisons.calibration import PLAIN, Case, report


def damped(times: np.ndarray, xp: Any, decay: Any, share: Any) -> Any:
    """A level that lasts, and a part that fades."""
    return share + (1 - share) * xp.exp(-decay * np.abs(times[:, None] - times[None, :]))


DAMPED = ba.covariance.Custom(damped, {"decay": (0, 1, np.inf), "share": (0, 0.3, 0.9)})
CASES = Case("r2d2", "exchangeable"), Case("horseshoe", DAMPED, sampler="gibbs")


def main() -> None:
    options = common.arguments(__doc__, replicates=200)
    report(CASES, "own_calibration", f"The model is `{PLAIN}`.", options)


if __name__ == "__main__":
    main()
