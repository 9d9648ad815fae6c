"""Writes the current format's files, and the answers that every later release must give for them.

Run `python -m tests.saved.make` once under each Python when the format changes. Keep old files.
"""

import json
import sys
from pathlib import Path

import numpy as np

from bayes_aplm.storage._migrations import FORMAT_VERSION
from tests.helpers import model, quick_sample, ragged

FORMULA = "y ~ scale(x1) + x2 * arm + poly(x3, 2) + s(z1, knots=4)"


def table():
    data = ragged(40).round(6)
    return data.assign(arm=np.where(data["id"] % 2, "a", "b"), id="p" + data["id"].astype(str))


def answers(result, data):
    new = data.groupby("id").tail(1)
    return {
        "coefficients": result.coefficients()[["estimate", "se", "lower", "upper"]]
        .to_numpy()
        .tolist(),
        "covariance": result.covariance_parameters.tolist(),
        "curve": result.smooth("z1")[::20].to_numpy().tolist(),
        "mean": result.predict(new[:4]).to_numpy().tolist(),
        "course": result.predict(new[:4], history=data).to_numpy().tolist(),
        "residuals": result.residuals("whitened")[:5].tolist(),
    }


if __name__ == "__main__":
    folder, data = Path(__file__).parent, table()
    data.to_csv(folder / "data.csv", index=False)
    aplm = model(data, FORMULA, "rsm")
    results = {
        "fit": aplm.fit(se="corrected"),
        "posterior": quick_sample(aplm, prior="spike_slab", draws=50),
    }
    for kind, result in results.items():
        stem = f"v{FORMAT_VERSION}-{kind}-py3{sys.version_info.minor}"
        result.save(folder / f"{stem}.nc")
        (folder / f"{stem}.json").write_text(json.dumps(answers(result, data)) + "\n")
