"""What differs between the imputed tables of one design."""

from dataclasses import dataclass, field

import numpy as np

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._types import Ints
from bayes_aplm.storage._tags import stored


@stored("imputed")
@dataclass(frozen=True, eq=False)
class Imputed:
    """The rows `at` which the m tables differ. Each array has the shape (m, those rows, ·)."""

    at: Ints
    arrays: dict[str, np.ndarray]
    """The `x, z, y` and any `offset` of `Rows`."""
    columns: dict[str, np.ndarray]
    """Its `columns`; of a factor, the codes."""
    holes: dict[str, Ints]
    """For each of the data's columns, the rows in which it is imputed."""
    weights: dict[str, np.ndarray] = field(default_factory=dict)
    """The `weight` and `sampling` of `Clusters` in all the rows (m, n), if the tables differ."""


@stored("imputation")
@dataclass(frozen=True)
class Imputation:
    """What was imputed, and how. It names no subject."""

    count: int
    cells: dict[str, int]
    """The number of imputed values in each column."""
    seed: int | None = None
    """None if the tables were made elsewhere."""
    constant: tuple[str, ...] = ()
    """The columns that get one value for each subject or outer unit."""
    auxiliary: tuple[str, ...] = ()
    reason: str = ""
    """A sentence on why `missing="auto"` imputed."""

    @property
    def way_out(self) -> str:
        """What gives a model without imputations."""
        return "one table" if self.seed is None else 'missing="drop"'

    def describe(self, rows: int) -> str:
        """Sentences for a summary."""
        shares = ", ".join(f"{name} {_share(n / rows)}" for name, n in self.cells.items())
        if self.seed is None:
            text = f"The results pool {self.count} tables that were imputed elsewhere. "
            text += f"They differ in {shares} of the rows." if shares else "They are identical."
        else:
            text = (
                f"The results pool {self.count} imputations (seed {self.seed}) of the values that "
                f"are missing: {shares} of the rows."
            )
        if self.auxiliary:
            text += f" They draw on {listing(self.auxiliary, 12)} too."
        if self.constant:
            text += f" Taken to be constant in a cluster: {listing(self.constant, 12)}."
        return (
            f"{self.reason} {text} This assumes that values are missing at random: given what was "
            "observed, a missing value is like the observed ones. The data cannot show whether "
            "that holds. "
            "In the tables, missing_information is the share of a variance that imputed values "
            "cause. Residuals and the checks of assumptions are those of the first imputed table."
        ).strip()


def filled(whole: np.ndarray, at: Ints, values: np.ndarray) -> np.ndarray:
    """A copy of an array with other values in some rows."""
    out = whole.copy(order="K")
    out[at] = values
    return out


def _share(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"
