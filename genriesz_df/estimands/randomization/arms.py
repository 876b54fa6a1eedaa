"""Arms redrawn across the rows or clusters of a cross-section: a treatment's, an instrument's, or a wide panel's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...core.errors import DataError
from ...core.matrices import Array
from ...formula.expressions import Expression
from ...formula.model import columns_of
from ...inference.redrawn_statistics import DifferenceInMeans, in_unit_scale
from ...samples.adjustment import adjusted, categories
from ...samples.arms import read_arms
from ...samples.sample import Sample
from ..late import instrument_stage
from .design import Design, has_clusters
from .study import Study


def redrawn_treatment(study: Study, baselines: Sequence[Expression] = ()) -> list[pd.DataFrame]:
    """`baselines` holds the earlier value of each of the formula's outcomes, in a wide panel."""
    call = study.call
    earlier = [baselines[place] for place in call.outcomes] if baselines else []
    selection = call.select(True, columns_of(earlier), taken=[name for one in baselines for name in one.names])
    sample, _ = call.cross_section(selection, discrete=True)
    if earlier:
        sample = replace(sample, responses=sample.responses - selection.responses(sample.position, earlier))
    arms = read_arms(sample.model.treatment, sample.treatment, study.keyword("control"), study.keyword("treated"))
    return list(_comparisons(study, sample.with_arms(arms.codes), holds_categories=not baselines))


def redrawn_instrument(study: Study) -> list[pd.DataFrame]:
    """The LATE is zero where the instrument has no effect on the outcome."""
    stage = instrument_stage(study.call, *map(study.keyword, ("instrument", "control", "treated"))).stage
    signs = np.sign(study.record.inference("stages").values[1::2])
    frames = _comparisons(study, stage.sample, holds_categories=True)
    return [frame.assign(statistic=sign * frame["statistic"]) for frame, sign in zip(frames, signs)]


def _comparisons(study: Study, sample: Sample, holds_categories: bool) -> Iterator[pd.DataFrame]:
    """An arm is exchanged with the control alone, so that its test holds whatever the other arms do."""
    sample = sample.take(np.flatnonzero(has_clusters(sample.position, study.clusterings)))
    held = categories(sample) if holds_categories else []
    design = Design.of(sample.sides, sample.position, study.clusterings, "rows", sample.levels, held)
    names = iter(study.record.effects.names)
    for fit in study.record.fits:
        in_group = study.in_group(fit.group, sample.position)
        for _, arm, control in fit.comparisons():
            rows = _in_strata_with_both(
                design.stratum, in_group & (sample.sides == arm), in_group & (sample.sides == control)
            )
            part = sample.take(rows)
            units = design.units(rows, part.sides == arm)
            weight = units.sums(part.weight)
            statistic = DifferenceInMeans(
                assignments=units.assignments,
                total=in_unit_scale(units.sums(part.weight * adjusted(part, part.responses[:, 0])), weight),
                weight=weight,
                population={control: 0, arm: 1, None: None}.get(fit.target.population),
                studentiser=study.studentiser(units),
            )
            yield study.verdicts([next(names)], design, units, statistic)


def _in_strata_with_both(stratum: Array, is_treated: Array, is_control: Array) -> Array:
    has_both = (np.bincount(stratum, is_treated) > 0) & (np.bincount(stratum, is_control) > 0)
    rows = np.flatnonzero((is_treated | is_control) & has_both[stratum])
    if not len(rows):
        raise DataError(
            "No stratum has both an arm and its control, so there is nothing to redraw. Take out the category or the "
            "fixed effect that parts them."
        )
    return rows
