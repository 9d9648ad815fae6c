"""How far each block's model-based errors are widened when the covariance is not trusted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayes_aplm.core._types import Floats
from bayes_aplm.design._blocks import Blocks
from bayes_aplm.results._report import Section
from bayes_aplm.storage._tags import stored

_MOST_ROWS = 30


@stored("calibration")
@dataclass(frozen=True, eq=False)
class Calibration:
    """One entry for each block, from the full model."""

    ratio: Floats
    """√(tr(Σ_model⁻¹Σ_CR2)/d): the robust error over the model-based one."""
    freedom: Floats
    """The degrees of freedom ν of Σ_CR2."""
    theta: Floats
    """The covariance parameters at which both were found."""
    tail: float = 0.025
    """Where the t and the normal law are compared. Among many candidates it lies further out."""

    @property
    def factors(self) -> Floats:
        """r = ratio·t_ν(tail)/z(tail), and at least 1."""
        caution = special.stdtrit(np.minimum(self.freedom, 1e12), self.tail) / special.ndtri(
            self.tail
        )
        return np.maximum(self.ratio * caution, 1)

    def table(self, blocks: Blocks) -> pd.DataFrame:
        columns = {"ratio": self.ratio, "df": self.freedom, "factor": self.factors}
        index = pd.Index([block.label for block in blocks], name="term")
        return pd.DataFrame(columns, index, copy=True)[blocks.sizes > 0]


def calibration_section(table: pd.DataFrame | None, what: str) -> Section:
    """For a summary. `what` says what the factors were used for."""
    if table is None:
        return Section("Calibration")
    lines = [
        f"The covariance is not trusted. {what} ratio is the robust standard error over the "
        "model-based one. factor adds an allowance for the degrees of freedom, "
        "and is at least 1."
    ]
    if len(table) > _MOST_ROWS:
        lines.append(f"These are the {_MOST_ROWS} largest of {len(table):,}; see calibration.")
        table = table.nlargest(_MOST_ROWS, "factor")
    return Section("Calibration", table, lines)
