"""Power against the false discovery rate, as a threshold on a method's scores moves."""

import numpy as np
import pandas as pd

from bayes_aplm.core._types import Floats

MATCHED_FDR = 0.1


class Tradeoff:
    """One threshold serves all the replicates, and a term is selected if its score reaches it.

    `verdicts` has one method's `replicate, real, score`.
    """

    def __init__(self, verdicts: pd.DataFrame) -> None:
        scored = verdicts[verdicts["score"].notna()]
        reals = scored.groupby("replicate")["real"].sum()
        self.replicates, self._has_real = reals.index, (reals > 0).to_numpy()
        ranked = scored[scored["score"] > -np.inf].sort_values("score", ascending=False)
        groups, self._owner = (
            ranked.groupby("replicate"),
            reals.index.get_indexer(ranked["replicate"]),
        )
        false_share = 1 - groups["real"].cumsum() / (groups.cumcount() + 1)
        # What each further term adds to its replicate's false share, and to its power.
        self._steps = np.array(
            [
                false_share - false_share.groupby(ranked["replicate"]).shift(fill_value=0),
                ranked["real"] / np.maximum(reals.to_numpy()[self._owner], 1),
            ],
            dtype=np.float64,
        )
        self._last_of_tie = ~ranked["score"].duplicated(keep="last").to_numpy()
        self.thresholds = np.append(np.inf, ranked["score"][self._last_of_tie])

    def curve(self, weights: Floats | None = None) -> Floats:
        """The FDR and the power (2, thresholds), with a weight for each of the `replicates`."""
        weights = np.ones(len(self.replicates)) if weights is None else weights
        totals = np.array([[weights.sum()], [weights @ self._has_real]])
        sums = np.cumsum(self._steps * weights[self._owner], axis=1)[:, self._last_of_tie]
        return np.pad(sums, ((0, 0), (1, 0))) / np.where(totals > 0, totals, np.nan)

    def matched_power(self, weights: Floats | None = None) -> float:
        """The most power at any threshold whose FDR is at most `MATCHED_FDR`."""
        fdr, power = self.curve(weights)
        return float(power[~(fdr > MATCHED_FDR + 1e-9)].max())

    def resampled(self, replicates: pd.Index, number: int) -> Floats:
        """`matched_power` on these replicates, and then on so many bootstrap samples of them."""
        if not len(replicates):
            return np.full(1 + number, np.nan)
        counts = np.random.default_rng(0).multinomial(
            len(replicates), np.ones(len(replicates)) / len(replicates), number
        )
        weights = np.zeros((1 + number, len(self.replicates)))
        weights[:, self.replicates.get_indexer(replicates)] = np.vstack(
            [np.ones(len(replicates)), counts]
        )
        return np.array(list(map(self.matched_power, weights)))
