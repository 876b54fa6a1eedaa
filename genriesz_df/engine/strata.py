"""The factors within whose levels the arms, or a treatment's slopes, are fitted apart."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .. import messages
from ..core.matrices import Array
from ..core.notices import Notice
from ..formula.encoding import Factor
from ..functionals import Target
from ..inference.strata import Strata, StrataRows
from ..learners.training import Training
from ..record.fit import ModelReport
from ..samples.rows import Design, Rows
from ..samples.sample import Sample
from .absorption import Absorbed
from .options import Options

FEW_ROWS_FOR_A_SLOPE = 10
MANY_ROWS = 0.1  # of all


@dataclass(frozen=True)
class Stratum:
    """A term made of categories alone, or with no `factors`, the levels that are absorbed."""

    label: str
    count: int
    factors: tuple[Factor, ...] = ()

    def codes(self, sample: Sample, absorbed: Absorbed | None) -> Array:
        if not self.factors:
            assert absorbed is not None
            return absorbed.within(sample).codes
        places = [factor.evaluate(sample.table) for factor in self.factors]
        return np.ravel_multi_index(places, [factor.width for factor in self.factors])


def _category_terms(design: Design) -> Iterator[tuple[Stratum, bool, bool]]:
    """Each with whether it is shared, and whether it is a fixed effect."""
    for term, factors in zip(design.model.terms, design.terms.terms):
        if all(factor.levels is not None for factor in factors) and not design.model.mentions_treatment(term):
            count = math.prod(factor.width for factor in factors)
            yield Stratum(term.label, count, factors), term.shared, term.is_fixed_effect


def strata_of(design: Design, absorbed: Absorbed | None, target: Target, options: Options) -> list[Stratum]:
    """With the most levels first. A residual is zero only where a level's own effect is fitted to it in full."""
    if not target.arms or target.unobserved or not options.uses_formula_columns:
        return []
    of_absorbed = [] if absorbed is None else [Stratum(absorbed.levels.label, absorbed.levels.count)]
    if options.riesz.keeps_only_shares:
        return of_absorbed
    has_own_weights = target.population is not None
    is_penalised = any(learner.is_penalised for learner in options.learners)
    found = of_absorbed if absorbed is not None and (has_own_weights or not absorbed.shared) else []
    for stratum, is_shared, is_fixed_effect in _category_terms(design):
        if (has_own_weights or not is_shared) and (is_fixed_effect or not is_penalised):
            found.append(stratum)
    return sorted(found, key=lambda stratum: -stratum.count)


def strata_rows(total: float, rows: Rows) -> StrataRows:
    assert rows.strata is not None
    return StrataRows(rows.position, rows.cluster, rows.side, rows.weight * rows.share / total, rows.strata)


def inflation_for_slopes(strata: Strata, whole: Training, reports: tuple[ModelReport, ...]) -> float:
    """Slopes that are fitted across small levels shrink the levels' effects toward their mean."""
    slopes = sum(one.columns for one in reports if one.is_outcome_model) - strata.counts[0] - (strata.sides - 1)
    free_rows = whole.count(None) - strata.counts[0] - (strata.sides - 1)
    return free_rows / max(1, free_rows - max(0, slopes))


def thin_slopes(design: Design, sample: Sample) -> Iterator[Notice]:
    """An interacted category gives each of its levels a slope of its own."""
    for stratum, is_shared, _ in () if sample.lazy else _category_terms(design):
        rows = np.bincount(stratum.codes(sample, None))
        thin = rows[(rows > 0) & (rows < FEW_ROWS_FOR_A_SLOPE)]
        if not is_shared and thin.sum() > MANY_ROWS * len(sample):
            yield messages.slope_in_each_level(stratum.label, len(thin), FEW_ROWS_FOR_A_SLOPE)
