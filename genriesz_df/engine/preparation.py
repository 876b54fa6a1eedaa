"""From a stage's sample to blocks of checked rows that a learner can train on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.errors import DataError
from ..core.notices import Log
from ..formula.encoding import ColumnInfo, Encoding
from ..formula.model import Model
from ..formula.orders import with_lower_orders
from ..functionals import Target
from ..learners.features import Columns, scaling_in_place, scaling_of
from ..learners.training import Training
from ..samples.moments import Moments
from ..samples.rows import Design, Rows
from ..samples.sample import Sample
from ..solvers.newton import Limits
from .absorption import with_level_terms
from .options import Options
from .rare_categories import has_cluster_effects
from .responses import ResponseFacts
from .stage import Stage
from .strata import strata_of, thin_slopes


def prepare(stage: Stage, options: Options, log: Log) -> tuple[Training, list[Log]]:
    """All the rows, with τ set; and a log for each response. The columns are scaled if every model takes them so."""
    functional = stage.functional
    target = functional.target
    sample, absorbed = with_level_terms(functional.with_sides(stage.sample), target, options)
    design = Design.fit(sample, with_treatment=not target.arms)
    if sample.lazy:
        design.check_row_wise(sample.table, None, "one Dask partition at a time")
    moves = functional.freeze(design, sample, log)
    jobs = options["n_jobs"]
    is_lazy = sample.lazy
    strata = strata_of(design, absorbed, target, options)
    if target.differentiates:
        log.extend(thin_slopes(design, sample))

    def blocks_of(part: Sample) -> list[Rows]:
        codes = np.array([stratum.codes(part, absorbed) for stratum in strata], dtype=np.int32).T if strata else None
        levels = None if absorbed is None else absorbed.within(part)
        return design.blocks(part, moves(part), jobs, levels, codes, is_partition=is_lazy)

    blocks = sample.blocks(blocks_of, jobs)
    if target.unobserved:
        blocks = blocks.map(lambda rows: functional.completed(design, rows))

    def sums(rows: Rows) -> tuple[Moments, ResponseFacts, list[int], int]:
        facts = ResponseFacts.of(rows, target, options)
        return Moments.of(rows, rows.observed.terms, target.sides), facts, [len(rows.points)], int(_moves_columns(rows))

    moments, facts, points, moves_columns = blocks.sum(sums)
    is_penalised = any(learner.is_penalised for learner in options.learners)

    def described(encoding: Encoding) -> ColumnInfo:
        return with_lower_orders(encoding, sample.table) if is_penalised else encoding.columns

    info = described(design.terms)
    scaling = scaling_of(moments, info, design.terms.is_sparse)
    _check_arms_have_rows(moments, target)
    logs = facts.reviewed(stage, options.outcome, moments, info)
    _check_no_copy_of_treatment(sample.model, target.of_weighted_sides(moments), info, target)

    shares = np.full(target.sides, float(target.is_everyone))
    if not target.is_everyone:
        shares[target.members] = moments.total / moments.weight[target.members].sum()
        blocks = blocks.map(lambda rows: replace(rows, share=shares[rows.side]))
    outcome_info = info if design.outcome_terms is None else described(design.outcome_terms)
    columns = Columns(info, outcome_info, None if design.treatment is None else design.treatment.columns)
    if absorbed is not None:
        columns = replace(columns, levels=absorbed.levels.count, shares_levels=absorbed.shared)
    is_tuned = any(learner.is_tuned for learner in options.learners)
    splits_clusters = is_tuned and sample.cluster is not None and has_cluster_effects(blocks, columns)
    if options.uses_formula_columns:
        scaled = scaling_in_place(blocks, columns, scaling, target.sides)
        blocks = blocks.map(scaled)
        columns = scaled.columns
    training = Training(
        blocks=blocks,
        columns=columns,
        target=target,
        points=points[0],
        moments=moments,
        counts=moments.count,
        weights=moments.weight,
        uses=options.uses,
        limits=Limits(options["max_iter"], options["tol"]),
        seed=options["seed"],
        needs_equations=not options.cross_fit,
        tuning_splits_clusters=splits_clusters,
        strata={stratum.label: stratum.count for stratum in strata},
        side_shares=shares if target.arms and not moves_columns else None,
        stored_width=design.terms.stored_width,
    )
    return training, logs


def _moves_columns(rows: Rows) -> bool:
    observed = rows.observed
    return not all(
        point.inputs.terms is observed.terms
        and point.inputs.outcome_terms is observed.outcome_terms
        and isinstance(point.coefficient, float)
        and point.coefficient == 1
        for point in rows.points
    )


def _check_arms_have_rows(moments: Moments, target: Target) -> None:
    for arm, count in zip(target.arms, moments.count):
        if not count:
            raise DataError(
                f"No rows with {arm} are left, so there is nothing to compare. Check the selection of rows."
            )


def _check_no_copy_of_treatment(model: Model, moments: Moments, info: ColumnInfo, target: Target) -> None:
    if not target.arms or moments.count.sum() <= 2 * len(target.arms):
        return
    written = {term.label for term in model.terms if model.mentions_treatment(term)}
    set_by_arm = moments.scatter.sum(axis=0) <= 1e-20 * moments.total * moments.overall_variance
    for term in dict.fromkeys(info.terms[column] for column in np.flatnonzero(~moments.is_constant & set_by_arm)):
        if term not in written and set_by_arm[np.array(info.terms) == term].all():
            if term.endswith("[missing]"):  # the dummy of missing='indicator'
                lacking = moments.mean[:, info.terms.index(term)] > 0.5
                raise DataError(
                    f"{term.removesuffix('[missing]')} is missing on every row with "
                    f"{' and with '.join(np.array(target.arms)[lacking[: len(target.arms)]])}, so the arms cannot be "
                    "balanced on it. Take it out of the terms."
                )
            raise DataError(
                f"The term {term} is constant within each arm, so it is a copy of the treatment "
                f"{model.treatment.label}. Take it out of the terms."
            )
