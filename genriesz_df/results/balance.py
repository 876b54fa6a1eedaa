"""Balance tables: means, standardised differences and variance ratios, before and after weighting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.blocks import concatenate, take
from ..core.errors import DataError, GRRError, counted, warn
from ..core.matrices import Array
from ..estimation.estimators import direction
from ..estimation.nuisances import Predicted
from ..estimation.weights import weighted_moments
from ..formula.encoding import Encoding, check_categories
from ..formula.model import Model, bind_terms
from ..formula.parts import mask_terms
from ..frames.reader import Reader
from ..functionals import Target
from ..notices.log import Log
from ..samples.moments import Moments
from ..samples.rows import Inputs
from ..samples.selection import Roles, Selection
from ..studies.run import callers_scope
from ..studies.study import Piece
from .record import Record


def balance_frame(record: Record, terms: str | Sequence[str] | None, data: Any, raw_binary: bool) -> pd.DataFrame:
    """By term; with several groups, cells or arms, by comparison and term."""
    tables, pieces = {}, record.study.pieces
    if not pieces[0].fit.target.arms:
        if terms is not None:
            raise GRRError("terms= compares arms, and this estimand has none. Add the terms to the formula instead.")
        tables = {piece.title: _functional_table(piece) for piece in pieces}
    else:
        reader = None if terms is None else _reader(record, data)
        for piece in pieces:
            target, cell = piece.fit.target, piece.cell
            sets: list[tuple[Sequence[str], Moments, Moments]]
            if reader is None or terms is None:
                sets = [(cell.columns.names, cell.moments, weighted_moments(cell, piece.fit))]
            else:
                sets = _moments_of_terms(record, piece, reader, terms if isinstance(terms, str) else " + ".join(terms))
            for label, treated, control in _comparisons(piece):
                parts = [_arms_table(*moments, target, treated, control, raw_binary) for moments in sets]
                if reader is None:
                    parts = [parts[0][cell.covariates[1:]]]
                tables[", ".join(filter(None, (label, piece.title)))] = (
                    parts[0] if len(parts) == 1 else pd.concat(parts)
                )
        for message in () if reader is None else reader.log.warnings:
            warn(message)
    if len(tables) == 1:
        return next(iter(tables.values()))
    return pd.concat(tables, names=["comparison", "term"])


def _comparisons(piece: Piece) -> list[tuple[str, int, int]]:
    """Each arm against the control; in repeated cross-sections, the target against each other arm."""
    target = piece.fit.target
    if len(target.arms) == 2:
        return [("", 1, 0)]
    if np.count_nonzero(piece.contrasts[0]) > 2 and target.population is not None:
        return [(label, target.population, arm) for arm, label in enumerate(target.arms) if arm != target.population]
    return [(name, int(np.argmax(contrast)), 0) for name, contrast in zip(piece.names, piece.contrasts)]


def _arms_table(
    names: Sequence[str], before: Moments, after: Moments, target: Target, treated: int, control: int, raw_binary: bool
) -> pd.DataFrame:
    binary = before.is_binary
    scale = np.where(binary & raw_binary, 1.0, before.smd_scale(target.population))
    table = {"mean_target": before.overall_mean if target.population is None else before.mean[target.population]}
    for when, moments in (("before", before), ("after", after)):
        variances = moments.variances(binary)
        defined = (
            (variances[control] > 1e-20 * before.overall_variance) & (variances[treated] >= 0) & ~before.is_constant
        )
        table |= {
            f"mean_treated_{when}": moments.mean[treated],
            f"mean_control_{when}": moments.mean[control],
            f"smd_{when}": (moments.mean[treated] - moments.mean[control]) / scale,
            f"var_ratio_{when}": np.divide(
                variances[treated], variances[control], out=np.full(len(names), np.nan), where=defined
            ),
        }
    return pd.DataFrame({name: values[1:] for name, values in table.items()}, index=pd.Index(names[1:], name="term"))


def _reader(record: Record, data: Any) -> Reader:
    if record.row_map is None:
        raise GRRError("A Dask frame does not support balance(terms=). Put the terms in the formula.")
    return Reader(record.row_map.verified(data, "to evaluate other terms"), callers_scope(), Log())


def _moments_of_terms(
    record: Record, piece: Piece, reader: Reader, text: str
) -> list[tuple[Sequence[str], Moments, Moments]]:
    """Each term on the rows where it is not missing."""
    assert record.row_map is not None
    blocks, sides = piece.fit.blocks.collect(), piece.fit.target.sides
    light = [
        replace(block.rows, observed=Inputs(None, None, None, 0), points=(), share=block.omega) for block in blocks
    ]
    rows = concatenate(light)
    rows = take(rows, np.argsort(rows.side, kind="stable"))
    frame_rows = record.row_map.rows_of(rows.position, piece.period)
    sets: list[tuple[Sequence[str], Moments, Moments]] = []
    for term in bind_terms(mask_terms(text, reader.names), reader, record.row_map.checksums):
        selection = Selection(reader, Model(None, term.factors[0], (term,)), Roles())
        known = ~selection.any_of(selection.gaps_in(term.factors))[frame_rows]
        own = take(rows, np.flatnonzero(known))
        if len(np.unique(own.side)) < sides:
            raise DataError(f"{term.label} is missing on all the rows of an arm, so it has no balance. Leave it out.")
        if not known.all():
            reader.log.warn(
                f"{term.label} is missing on {counted((~known).sum(), 'row')}; its balance is for the others."
            )
        ordered = np.sort(frame_rows[known])
        table = selection.table(term.factors, ordered)
        check_categories([term], table, len(own))
        encoding = Encoding.fit([term], lambda factor, table=table: table, len(own))  # type: ignore[misc]
        matrix = encoding.evaluate(table, np.searchsorted(ordered, frame_rows[known]))
        sets.append(
            (
                encoding.columns.names,
                Moments.of(own, matrix, sides),
                Moments.of(own, matrix, sides, own.weight * own.share),
            )
        )
    if not sets:
        raise GRRError(f"terms={text!r} holds no term. Name columns, as in 'x1 + I(x1**2)'.")
    return sets


def _functional_table(piece: Piece) -> pd.DataFrame:
    """What m asks of each column against what the weights give, and their gap in standard deviations."""
    fit, cell = piece.fit, piece.cell

    def sums(block: Predicted) -> Array:
        rows = block.rows
        if block.terms.shape != rows.observed.terms.shape:
            raise GRRError(
                "With a basis fitted on the whole sample, the balance is that of its features: see diagnostics."
            )
        asked = sum(point.inputs.terms.T @ (rows.weight * point.coefficient) for point in rows.points)
        return np.array(
            [asked, block.terms.T @ (rows.weight * block.omega * direction(rows, fit.target, fit.quantities[0]))]
        )

    scaled = fit.blocks.sum(sums) / fit.total
    asked, given = scaled * cell.scaling.scale + np.outer(scaled[:, 0], cell.scaling.shift)
    spread = np.where(cell.moments.is_constant, np.inf, np.sqrt(cell.moments.overall_variance))
    table = {"mean_target": asked, "mean_weighted": given, "imbalance": (given - asked) / spread}
    return pd.DataFrame(table, index=pd.Index(cell.columns.names, name="term")).iloc[1:]
