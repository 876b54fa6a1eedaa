"""Stored results, as records."""

from __future__ import annotations

import zipfile
from dataclasses import replace

import numpy as np

from ... import messages
from ...frames.dropped_rows import DroppedRows
from ...frames.row_map import RowMap
from ...inference.choices import COVARIANCES
from ...inference.covariance import Clustering
from ...inference.effects import Estimates
from ...record.description import Description, RowAccount, Specification
from ...record.fit import Fit
from ...record.record import Record, used_positions
from ...record.timing import Aggregation, CohortPeriod, Timing
from .effects import Sources
from .fits import read_fit
from .nodes import Stored, read_root

# Release 0.1.0 kept some facts only in its messages, whose words can no longer change.
LEFT_OUT = "overlap='drop' left out "
TRIM = "trim="


def read(archive: zipfile.ZipFile) -> tuple[list[Record], bool]:
    root = read_root(archive)
    is_family = root.tag == "result_set"
    return [_result(result) for result in (root.results if is_family else [root])], is_family


def _result(result: Stored) -> Record:
    record = _record(result.record)
    if result.tag == "weighting":
        return replace(record, estimator="RW")
    sampling = result.sampling
    clusterings = tuple(Clustering(way.name, way.codes, way.count) for way in sampling.clusterings)
    aggregation = result.aggregation
    return replace(
        record,
        estimator=result.estimator,
        covariance=COVARIANCES[sampling.cov_type](sampling.size, clusterings),
        aggregation=None if aggregation is None else Aggregation(aggregation.kind, aggregation.window),
        headline_notices=tuple(map(messages.worded_caution, result.cautions)),
    )


def _record(stored: Stored) -> Record:
    study = stored.study
    sources = Sources()
    effects = sources.estimates(study.effects)
    fits = tuple(read_fit(piece, sources, is_instrument=study.stages is not None) for piece in study.pieces)
    row_map = RowMap(
        index=stored.row_map.index,
        checksums=stored.row_map.checksums,
        owner=stored.row_map.owner,
        period=stored.row_map.period,
    )
    used = used_positions(fits, row_map.size)
    specification = None if stored.request is None else _specification(stored.request)
    return Record(
        effects=effects,
        fits=fits,
        means=None if study.means is None else sources.estimates(study.means),
        stages=None if study.stages is None else sources.estimates(study.stages),
        timing=None if study.timing is None else _timing(study.timing, effects, fits, sources),
        groups=study.groups,
        notices=(
            *map(messages.format_one_caution, stored.description.warnings),
            *map(messages.worded_note, stored.description.notes),
        ),
        account=_account(stored),
        description=_description(stored.description, "" if row_map.owner is None else _unit(specification)),
        specification=specification,
        row_map=row_map,
        nobs=int(used.sum()),
        rows_used=int(row_map.spread(used, False).sum()),
    )


def _specification(request: Stored) -> Specification:
    return Specification(request.function, request.formula, request.own | request.keywords, request.outcome)


def _unit(specification: Specification | None) -> str:
    unit = None if specification is None else specification.keywords.get("unit")
    return unit if isinstance(unit, str) and unit else "unit"


def _description(stored: Stored, unit: str) -> Description:
    return Description(
        estimand=stored.estimand,
        formula=stored.formula,
        outcome=stored.outcome,
        treatment=stored.treatment,
        arms=stored.arms,
        generator=stored.generator,
        weighting=stored.weighting,
        basis=stored.basis,
        outcome_model=stored.outcome_model,
        cross_fitting=stored.cross_fitting,
        sampling_weights=stored.sampling_weights,
        unit=unit,
    )


def _account(stored: Stored) -> RowAccount:
    ledger = stored.ledger
    description = stored.description
    keywords = description.restrictions
    trims = [keyword.removeprefix(TRIM).strip("()").split(",") for keyword in keywords if keyword.startswith(TRIM)]
    messages = [message for message in (*description.warnings, *description.notes) if message.startswith(LEFT_OUT)]
    return RowAccount(
        missing=DroppedRows(
            rows=int(ledger.rows),
            incomplete=int(ledger.incomplete),
            unweighted=int(ledger.unweighted),
            by_column=dict(ledger.by_column),
            by_arm={arm: (int(lost), int(given)) for arm, (lost, given) in ledger.by_arm.items()},
        ),
        left_out=dict(stored.left_out),
        restricted=sum(rows for reason, rows in stored.left_out.items() if any(word in reason for word in keywords)),
        dropped_parts=frozenset(map(_dropped_part, messages)),
        trim=(float(trims[0][0]), float(trims[0][1])) if trims else None,
        filled=dict(description.filled),
    )


def _dropped_part(message: str) -> str:
    if message.startswith(f"{LEFT_OUT}the group "):
        return "groups"
    return "cells" if message.startswith(f"{LEFT_OUT}the cell ") else "categories"


def _timing(stored: Stored, effects: Estimates, fits: tuple[Fit, ...], sources: Sources) -> Timing:
    cells = tuple(CohortPeriod(cell.cohort, float(cell.event), int(cell.lead), cell.group) for cell in stored.cells)
    first_cells: dict[tuple[str, str], int] = {}
    for place, cell in enumerate(cells):
        first_cells.setdefault((cell.group, cell.cohort), place)
    # The file repeats a cohort's share for each of its cells.
    of_first_cells = (np.array(list(first_cells.values()))[:, None] == np.arange(len(cells))).astype(float)
    shares = sources.effects(stored.shares).linear([cohort for _, cohort in first_cells], of_first_cells)
    treated = [fit for fit, cell in zip(fits, cells) if cell.event >= 0] or fits
    units = np.concatenate([rows.position[rows.side == 1] for fit in treated for rows in fit.held_rows()])
    return Timing(
        treatment=stored.treatment,
        cells=cells,
        shares=Estimates({name: (shares,) * len(splits) for name, splits in effects.by_estimator.items()}),
        anticipation=int(stored.anticipation),
        reference_event=None if stored.reference_event is None else float(stored.reference_event),
        treated_units=len(np.unique(units)),
    )
