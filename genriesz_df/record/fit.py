"""One fitted sample: a group, a cohort in a period, or all the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.blocks import Blocks
from ..core.deferred import Deferred
from ..core.matrices import Array
from ..functionals import Target
from ..inference.scores import Scores
from ..samples.moments import Moments
from .rows import PredictedRows, WeightedRows
from .summaries import WeightSummary

OUTCOME_MODEL = "outcome model"


@dataclass(frozen=True)
class ModelReport:
    """How one model's fit went. `lam` is NaN for a learner.

    `lost` and `blurred` name the columns that rounding error took away, or nearly so.
    """

    model: str
    arm: str
    columns: int
    lam: float = np.nan
    iterations: int = 0
    violation: float = 0.0
    dropped: tuple[str, ...] = ()
    lost: tuple[str, ...] = ()
    blurred: tuple[str, ...] = ()

    @property
    def is_outcome_model(self) -> bool:
        return self.model == OUTCOME_MODEL


@dataclass(frozen=True)
class BalanceColumns:
    """The formula's columns, intercept first, with their moments by side in their own units.

    `is_covariate` marks those that do not read the treatment, which alone can be compared between arms. With arms,
    `after` holds the moments under the weights. Without, `supply` has a row for what m asks of each column and one for
    what the weights give; it holds None where the weights balance a basis's features and not these columns.
    """

    names: tuple[str, ...]
    is_reference: Array
    is_covariate: Array
    before: Moments
    after: Deferred[Moments] | None = None
    supply: Deferred[Array | None] | None = None


@dataclass(frozen=True)
class Fit:
    """`contrasts` has a row for each effect in `names`, and a column for each quantity: an arm's mean, or m's mean.

    Of repeated splits, the rows are those of the one whose first effect is the median. `rows` and `predictions` are
    None in a file without rows. `scores` are ARW's on the first split, or RW's if there is no outcome model.
    `has_weights` is False where no weights could balance and RA stands alone: the rows then hold equal weights.
    `riesz_loss` is the held-out mean of α² − 2 m(W, α), by side, where the weights were cross-fitted.
    """

    target: Target
    names: tuple[str, ...]
    contrasts: Array
    columns: BalanceColumns
    models: tuple[ModelReport, ...]
    weights: Deferred[WeightSummary]
    outcome_rmse: Deferred[Array]
    rows: Blocks[WeightedRows] | None
    predictions: Blocks[PredictedRows] | None
    scores: Scores | None = None
    is_cross_fitted: bool = False
    has_weights: bool = True
    folds: tuple[tuple[Array, Array], ...] = ()  # for each split, positions and their folds
    label: str = ""
    group: str = ""
    period: int = 0  # of a panel, the one that its covariates come from
    riesz_loss: Array | None = None

    @property
    def title(self) -> str:
        return ", ".join(part for part in (self.label, self.group) if part)

    @property
    def counts(self) -> Array:
        """The rows on each side."""
        return self.columns.before.count

    @property
    def total(self) -> float:
        """The sum of the sampling weights."""
        return self.columns.before.total

    def held_rows(self) -> list[WeightedRows]:
        assert self.rows is not None
        return self.rows.collect()

    def arm_weights(self, rows: WeightedRows) -> Array:
        """Sampling weight times |α|, scaled so that a target arm's are its sampling weights."""
        weights = self.columns.before.weight
        scale = 1.0 if self.target.population is None else weights[self.target.members].sum() / self.total
        scale *= self.target.data_share(weights)
        return rows.weight * rows.omega * scale

    def comparisons(self) -> list[tuple[str, int, int]]:
        """A name, an arm and its control; in repeated cross-sections, the target against each other arm."""
        arms = self.target.arms
        population = self.target.population
        if self.target.unobserved:  # each arm against the population, which stands on the last side
            return [(label, arm, len(arms)) for arm, label in enumerate(arms)]
        if len(arms) == 2:
            return [("", 1, 0)]
        if np.count_nonzero(self.contrasts[0]) > 2 and population is not None:
            return [(label, population, arm) for arm, label in enumerate(arms) if arm != population]
        return [(name, int(np.argmax(contrast)), 0) for name, contrast in zip(self.names, self.contrasts)]
