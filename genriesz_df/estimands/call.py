"""A call's formula, data and keywords, bound together and ready for a study."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.errors import DataError, GRRError, OverlapError, shown
from ..core.matrices import Array
from ..formula.model import Model, bind_models, columns_of
from ..formula.parts import Formula, parse_design_formula, parse_formula
from ..frames.dropped_rows import DroppedRows
from ..frames.reader import Column, Reader
from ..frames.row_map import RowMap
from ..frames.sources import as_frame, empty_frame_of
from ..notices.log import Log
from ..samples.sample import Sample
from ..samples.selection import Roles, Selection, read_sample
from ..engine.options import Options, check_partitioned
from ..engine.ways_out import Context
from ..studies.study import Study, join_groups


@dataclass(frozen=True)
class Call:
    """One outcome's share of a call. `without` and `rows` narrow it, for a sensitivity benchmark."""

    formula: str
    data: Any
    scope: Mapping[str, Any]
    options: Options
    log: Log
    outcome: int | None  # which of the formula's outcomes; None for a formula that has none
    partitioned: bool = False
    without: Sequence[str] = ()
    rows: Array | None = None

    def reader(self) -> Reader:
        return Reader(empty_frame_of(self.data) if self.partitioned else as_frame(self.data), self.scope, self.log)

    def parsed(self, reader: Reader) -> Formula:
        return (parse_design_formula if self.outcome is None else parse_formula)(self.formula, reader.names)

    def select(
        self, reader: Reader, discrete: bool, others: Sequence[Column] = (), taken: Sequence[str] = ()
    ) -> Selection:
        """`others` are the estimand's own columns, which a row needs; `taken` only stay out of '.'."""
        options = self.options

        def named(keyword: str, value: Any) -> str | None:
            return None if value is None else reader.name_of(keyword, value)

        clusters = tuple(reader.name_of("cluster" + "2" * way, value) for way, value in enumerate(options.clusters))
        roles = Roles(
            named("weights", options.weights),
            clusters,
            named("folds", options.fold),
            named("by", options.by),
            tuple(others),
            options.missing,
        )
        series = [
            value.name
            for value in (*options.clusters, options.weights, options.fold, options.by)
            if hasattr(value, "iloc")
        ]
        models = bind_models(
            self.parsed(reader),
            reader,
            {*roles.names, *taken, *series},
            discrete,
            options.interact,
            options.outcome_terms,
        )
        model = models[self.outcome or 0]
        if roles.by is not None and model.treatment.names == {roles.by}:
            raise GRRError(f"by={roles.by!r} is the treatment itself. Name a covariate that splits the sample.")
        return Selection(reader, model.without(self.without), roles, self.rows)

    def cross_section(self, selection: Selection, discrete: bool) -> tuple[Sample, DroppedRows]:
        if not self.partitioned:
            sample, ledger = read_sample(selection)
        else:
            from ..samples.partitioned import read_partitioned

            check_partitioned(self.options)
            sample, ledger = read_partitioned(self.data, selection, lambda reader: self.select(reader, discrete))
        check_varies(sample.model, sample.outcome)
        return sample, ledger

    def context(self, reader: Reader, owner: Array | None = None, populations: dict[int, str] | None = None) -> Context:
        index = reader.frame.index
        return Context(
            self.options,
            self.log,
            lambda positions: index[positions if owner is None else np.isin(owner, positions)],
            populations,
        )


def check_varies(model: Model, outcome: Array) -> None:
    if model.outcome is not None and len(outcome) > 1 and outcome.min() == outcome.max():
        raise DataError(
            f"The outcome {model.outcome.label} is {shown(outcome[0])} on every row used, so there is no effect to "
            "estimate. Check the column and the selection of rows."
        )


@dataclass(frozen=True)
class Outcome:
    """A finished study, with what its result needs to know of the data. `clusters` holds codes by position."""

    study: Study
    title: str
    model: Model
    ledger: DroppedRows
    row_map: RowMap | None
    clusters: dict[str, Array | None]
    arms: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, study: Study, title: str, selection: Selection, ledger: DroppedRows, lazy: bool, arms: tuple[str, ...] = ()
    ) -> Outcome:
        reader, names = selection.reader, selection.roles.clusters
        if lazy:
            return cls(study, title, selection.model, ledger, None, dict.fromkeys(names), arms)
        row_map = RowMap.of(reader, columns_of(selection.essential))
        return cls(
            study, title, selection.model, ledger, row_map, {name: reader.labels(name).codes for name in names}, arms
        )


def for_each_group(
    selection: Selection, codes: Array | None, context: Context, run: Callable[[Array | None, Context], Study]
) -> Study:
    """`run` on the members of each `by` group, whose `codes` are given; or on None, for everyone."""
    name = selection.roles.by
    if name is None or codes is None:
        return run(None, context)
    levels, settings = selection.reader.labels(name).categories, context.options.settings
    present = np.unique(codes[codes >= 0])
    if len(present) > max(20, len(codes) // 8):
        raise DataError(
            f"by={name!r} makes {len(present):,} groups of {len(codes):,} rows. Bin it first, as with pd.qcut."
        )
    settings.progress.expect(len(present) * (settings.folds * settings.repeats if settings.cross_fit else 1))
    studies, logs = {}, {}
    for code in present:
        label, members, log = f"{name.rstrip('=')}={levels[code]}", np.flatnonzero(codes == code), Log()
        try:
            studies[label], logs[label] = run(members, replace(context, log=log)), log
        except EmptyArm as error:
            if not context.options.drops_categories:
                raise OverlapError(f"In {label}: {error} overlap='drop' leaves out such groups.", [name]) from None
            context.log.warn(f"overlap='drop' left out the group {label}. {error}")
            context.log.drop("overlap='drop'", len(members))
            context.log.restrictions.add("overlap='drop'")
        except GRRError as error:
            error.args = (f"In {label}: {error}",)
            raise
    if not studies:
        raise OverlapError(
            f"No group of {name} has every arm, so no effect can be estimated. Use other groups.", [name]
        )
    context.log.absorb(logs)
    return join_groups(studies)


class EmptyArm(DataError):
    """A group has no rows in one arm."""


def by_groups(
    selection: Selection,
    sample: Sample,
    arms: tuple[str, ...],
    context: Context,
    run: Callable[[Sample, Context], Study],
) -> Study:
    def on_members(members: Array | None, own: Context) -> Study:
        part = sample if members is None else replace(sample.take(members), pooled=sample.table)
        if members is not None and arms and not (counts := np.bincount(part.sides, minlength=len(arms))).all():
            raise EmptyArm(f"There are no rows with {arms[int(np.argmin(counts))]}.")
        if members is not None and sample.model.outcome is not None and np.ptp(part.outcome) == 0:
            own.log.warn(
                f"The outcome {sample.model.outcome.label} is {shown(part.outcome[0])} on all of a group's rows, so "
                "its effect and error are zero, and tests that involve it are not valid."
            )
        return run(part, own)

    return for_each_group(selection, None if sample.group is None else sample.group.codes, context, on_members)
