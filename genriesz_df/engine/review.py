"""What the fitted weights look like: how many rows carry them, and how well they balance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.blocks import Span
from ..core.errors import DataError, counted
from ..core.matrices import Array
from ..notices.collinearity import BlurredByRounding, DroppedColumns, DroppedFeatures, LostToRounding, ShrunkAway
from ..notices.log import Log
from ..samples.moments import Moments
from .driver import Cell
from .influence import Fit
from .predicted import Predicted
from ..estimation.settings import Settings

FEW_EFFECTIVE_ROWS = 20
LARGE_SHARE = 0.10
MUCH_NEGATIVE = 0.05
POOR_BALANCE = (0.25, 0.5)  # in between, an SMD is poor if chance cannot explain it


@dataclass(frozen=True)
class WeightSummary:
    """An entry for each side. Where α takes either sign, sizes and shares are those of |α|."""

    rows: Array
    ess: Array
    largest_share: Array
    negative_rows: Array
    negative_share: Array
    clipped: int
    clipped_in_tmle: int

    @classmethod
    def of(cls, fit: Fit) -> WeightSummary:
        def sums(block: Predicted) -> tuple[Array, tuple[Span, ...], int, int]:
            weights = block.rows.weight * (block.omega if fit.target.signed else np.abs(block.omega))
            parts = [weights[block.rows.of_side(side)] for side in range(fit.target.sides)]
            table = [
                [len(part), part.sum(), part @ part, np.count_nonzero(part < 0), part[part < 0].sum()] for part in parts
            ]
            counts = int(np.count_nonzero(block.clipped & 1)), int(np.count_nonzero(block.clipped & 2))
            return np.array(table).T, tuple(Span.of(part) for part in parts), *counts

        (rows, total, squares, negative_rows, negative), spans, clipped, in_tmle = fit.blocks.sum(sums)
        largest = np.array([max(span.high, -span.low, 0) for span in spans])
        with np.errstate(invalid="ignore", divide="ignore"):
            return cls(
                rows.astype(int),
                total**2 / squares,
                largest / total,
                negative_rows.astype(int),
                np.abs(negative / total),
                clipped,
                in_tmle,
            )


def weighted_moments(cell: Cell, fit: Fit) -> Moments:
    """The formula's columns under the balancing weights, in their own units."""
    sides = fit.target.sides
    moments = fit.blocks.sum(lambda block: Moments.of(block.rows, block.terms, sides, block.rows.weight * block.omega))
    return cell.scaling.restore(moments)


def side_label(fit: Fit, side: int) -> str:
    return fit.target.arms[side] if fit.target.arms else ("negative", "positive")[side] if fit.target.signed else "all"


def review(cell: Cell, settings: Settings, log: Log) -> None:
    """Tell the user what was dropped or clipped, and what casts doubt on the weights."""
    fit = cell.fits[0]
    summary = WeightSummary.of(fit)
    for side, (rows, ess, share) in enumerate(zip(summary.rows, summary.ess, summary.largest_share)):
        whose = f"The weights of {side_label(fit, side)}" if fit.target.arms else "The weights"
        concentrated = ess < FEW_EFFECTIVE_ROWS or share > LARGE_SHARE or ess < min(100, 0.01 * rows)
        if concentrated and ess < 0.5 * rows:
            log.warn(
                f"{whose} rest on few rows: the effective sample size is {ess:.1f} of {rows:,}, and one row carries "
                f"{share:.0%}. Overlap is poor, and the standard error may be too small. A tighter trim= or a looser "
                "max_smd= spreads them."
            )
        if summary.negative_share[side] > MUCH_NEGATIVE:
            log.warn(
                f"{whose} are negative on {counted(summary.negative_rows[side], 'row')}, by "
                f"{summary.negative_share[side]:.0%} of their total, so the estimate extrapolates. generator='ukl' "
                "keeps weights positive."
            )
    if summary.clipped:
        log.note(
            f"On {counted(summary.clipped, 'held-out row')}, the weight was clipped to the range of its training fold."
        )
    if summary.clipped_in_tmle and settings.outcome_model is not None:
        log.note(
            f"For TMLE alone, a counterfactual weight was clipped to its fitted range on "
            f"{counted(summary.clipped_in_tmle, 'row')}."
        )
    _note_dropped(cell, settings, log)
    _review_saturation(fit, summary, log)
    is_exact = settings.riesz_method == "bregman" and settings.riesz.lam == 0 and settings.uses_formula_columns
    if fit.target.arms and not is_exact:
        _review_balance(cell, summary, log)


def _note_dropped(cell: Cell, settings: Settings, log: Log) -> None:
    fit = cell.fits[0]
    population = fit.target.population
    own_target = None if population is None else fit.target.arms[population]
    reports = [report for report in fit.reports if report.arm != own_target]
    if dropped := tuple(dict.fromkeys(name for report in reports for name in report.dropped)):
        log.tell(DroppedFeatures(len(dropped)) if settings.basis or settings.outcome_basis else DroppedColumns(dropped))
    if lost := tuple(dict.fromkeys(name for report in reports for name in report.lost)):
        log.tell(LostToRounding(lost))
    for notice, penalised in ((BlurredByRounding, False), (ShrunkAway, True)):
        names = [name for report in reports if (report.lam != 0) == penalised for name in report.blurred]
        if blurred := tuple(dict.fromkeys(name for name in names if name not in lost)):
            log.tell(notice(blurred))


def _review_saturation(fit: Fit, summary: WeightSummary, log: Log) -> None:
    """With a coefficient for every row, residuals are zero whatever the noise."""
    rows = dict(zip(fit.target.arms, summary.rows)) | {"all": summary.rows.sum()}
    own_target = None if fit.target.population is None else fit.target.arms[fit.target.population]
    for report in () if fit.cross_fitted else fit.reports:
        if report.lam == 0 and report.arm != own_target and 1 < rows[report.arm] <= report.columns:
            where = "" if report.arm == "all" else f" with {report.arm}"
            raise DataError(
                f"There is no standard error: {report.columns} columns fit the {rows[report.arm]} rows{where} exactly, "
                "and leave no residual. Use fewer terms, or set riesz_lam= and outcome_lam=."
            )


def poor_balance(rows: Array) -> float:
    """The SMD above which arms of these sizes count as unbalanced."""
    return float(np.clip(3 * np.sqrt(np.sum(1 / rows)), *POOR_BALANCE))


def _review_balance(cell: Cell, summary: WeightSummary, log: Log) -> None:
    fit = cell.fits[0]
    means = weighted_moments(cell, fit).mean
    smd = np.ptp(means, axis=0) / cell.moments.smd_scale(fit.target.population) * cell.covariates
    worst = int(np.argmax(smd))
    if smd[worst] > poor_balance(summary.rows):
        log.warn(
            f"The weights leave {cell.columns.names[worst]} unbalanced, with an SMD of {smd[worst]:.2f}, so the "
            "estimate leans on the outcome model. Overlap may be poor: see balance(), and consider trim= or another "
            "estimand."
        )
