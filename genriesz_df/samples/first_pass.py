"""From a Dask frame to its sample, in one read."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ..core.errors import GRRError
from ..core.fingerprints import Watch
from ..core.notices import Log
from ..core.partitions import on_partitions, sum_partitions
from ..formula.encoding import check_categories
from ..formula.expressions import Expression
from ..formula.model import columns_of
from ..frames.dropped_rows import DroppedRows
from ..frames.reader import Reader
from ..frames.survey import Questions, Survey
from .partition_pilots import Pilot, all_clusters, pilot_sample, twins_across_partitions
from .partition_reading import Reading
from .partition_terms import check_row_wise
from .partitioned import PartitionedSample, fields_of
from .pilots import joined_notices
from .sample import Sample
from .selection import Selection, gaps_in


def read_partitioned(frame: Any, first: Selection, rebind: Callable[[Reader], Selection]) -> tuple[Sample, DroppedRows]:
    """`first` is the model bound to the empty frame, which tells the columns to read."""
    roles = first.roles
    empty = first.reader.frame
    scope = first.reader.scope
    expressions = [*first.essential, *roles.expressions, *first.model.factors, *first.model.level_factors]
    names = {column.name for column in columns_of(expressions)} | roles.names
    frame = frame[[name for name in frame.columns if name in names]]
    watch = Watch(frame._meta)

    def reading_by(survey: Survey) -> Reading:
        return Reading(rebind(survey.reader(empty, scope, Log())).model, roles, survey, watch)

    reading, found = _first_pass(frame, Questions.of(empty, columns_of(expressions)), reading_by, expressions, watch)
    ledger = found.ledger
    losses = ledger.check(roles.missing)
    pilot = found.frame.reindex(columns=empty.columns)  # other outcomes bind too
    selection = rebind(reading.survey.reader(pilot, scope, Log()))
    reading = replace(reading, model=selection.model)
    check_row_wise(frame, selection, reading)
    sample = pilot_sample(selection, reading, found)
    check_categories(sample.model.all_terms, sample.table, ledger.rows)
    logs = [*found.logs, twins_across_partitions(reading, found)]
    for notice in (*losses, *joined_notices(logs, selection.reader.log)):
        first.reader.log.tell(notice)
    partitioned = PartitionedSample(
        **fields_of(sample),
        frame=frame,
        pilot=found.frame,
        roles=roles,
        survey=reading.survey,
        largest=found.largest,
        watch=watch,
        read_model=sample.model,
        clusters=all_clusters(reading, found),
    )
    return partitioned, ledger


def sharing_gaps(frame: Any, outcomes: Sequence[Sequence[Expression]]) -> list[tuple[int, ...]]:
    """The outcomes' places, in sets that are missing on the same rows. Each outcome needs some expressions."""
    names = {name for needed in outcomes for expression in needed for name in expression.names}

    def first_alike(part: pd.DataFrame) -> list[int]:
        reader = Reader(part, {}, Log())
        try:
            keys = [b"".join(gaps.tobytes() for gaps in gaps_in(reader, needed).values()) for needed in outcomes]
        except GRRError:  # each outcome's own fit says what is wrong, if anything is
            return list(range(len(outcomes)))
        return [keys.index(key) for key in keys]

    sets: dict[tuple[int, ...], list[int]] = {}
    by_partition = on_partitions(frame[[name for name in frame.columns if name in names]], first_alike)
    for place, key in enumerate(zip(*by_partition)):
        sets.setdefault(key, []).append(place)
    return [tuple(places) for places in sets.values()]


def _first_pass(
    frame: Any,
    questions: Questions,
    reading_by: Callable[[Survey], Reading],
    expressions: list[Expression],
    watch: Watch,
) -> tuple[Reading, Pilot]:
    """The pilot is drawn in the survey's own pass, by the likely answers, and again if they prove wrong."""
    survey = Survey()
    if questions:
        guess = None
        with contextlib.suppress(GRRError):
            guess = reading_by(questions.likely)

        def look(part: pd.DataFrame) -> tuple[list[dict[str, Any]], int, Pilot | None]:
            with contextlib.suppress(Exception):  # a real fault shows again, once the columns are read rightly
                if guess is not None:
                    return [questions.look(part)], 0, Pilot.of(part, guess)
            return [questions.look(part)], 1, None

        looks, failures, found = sum_partitions(frame, look, watch)
        survey = questions.settled(looks)
        computed_on = {name for one in expressions if one.code is not None for name in one.names}
        is_right = survey.labelled == questions.likely.labelled and not computed_on & questions.with_own_levels(looks)
        if is_right and not failures:
            return reading_by(survey), found
    reading = reading_by(survey)
    return reading, sum_partitions(frame, lambda part: Pilot.of(part, reading), watch)
