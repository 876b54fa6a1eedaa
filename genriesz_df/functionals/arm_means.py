"""Each arm's mean outcome over a target population, E[τ γ(a, x)]."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.errors import FormulaError
from ..core.notices import Log
from ..frames.reader import Table, take_table
from ..samples.rows import Design, Move
from ..samples.sample import Sample
from .base import Functional, Target


@dataclass(frozen=True)
class ArmMeans(Functional):
    target: Target

    def freeze(self, design: Design, sample: Sample, log: Log) -> Callable[[Sample], list[Move]]:
        model, arms = design.model, range(len(self.target.arms))
        mentioning = [term for term in model.all_terms if model.mentions_treatment(term)]
        if not mentioning:
            return lambda part: [Move(None, 1.0, arm) for arm in arms]
        design.check_row_wise(sample.table, model.treatment.names, "at another arm")
        own = {column: values for column, values in sample.table.items() if column.name in model.treatment.names}
        examples = [take_table(own, np.flatnonzero(sample.sides == arm)[:1]) for arm in arms]
        in_arms = np.flatnonzero(sample.sides < len(arms))
        _check_set_by_arm(design, sample.take(in_arms), take_table(own, in_arms))

        def moves(part: Sample) -> list[Move]:
            everyone = np.zeros(len(part), dtype=np.intp)
            return [Move(part.table | take_table(examples[arm], everyone), 1.0, arm) for arm in arms]

        return moves


def _check_set_by_arm(design: Design, sample: Sample, own: Table) -> None:
    """A term that reads the treatment's column has a counterfactual only if the arm settles its value."""
    _, first, arm = np.unique(sample.sides, return_index=True, return_inverse=True)
    replaced = sample.table | take_table(own, first[arm])
    for encoding in design.encodings:
        for factor in encoding.factors:
            mentions = design.model.treatment.names & factor.expression.names
            if mentions and not np.allclose(
                factor.evaluate(replaced), factor.evaluate(sample.table), rtol=1e-12, atol=0
            ):
                raise FormulaError(
                    f"The term {factor.expression.label} reads what the treatment {design.model.treatment.label} is "
                    "made of, and varies within an arm, so it has no value under another arm. Take it out of the "
                    "terms."
                )
