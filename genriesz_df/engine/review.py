"""What was dropped or clipped in a fit, and what casts doubt on its weights."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import messages
from ..core.errors import DataError
from ..core.matrices import Array
from ..core.notices import Notice
from ..keywords import AUTO
from ..record.fit import Fit, ModelReport
from ..record.target_balance import facing_target
from .options import Options

FEW_EFFECTIVE_ROWS = 20
LARGE_SHARE = 0.10
MUCH_NEGATIVE = 0.05
POOR_BALANCE = (0.25, 0.5)  # in between, an SMD is poor if chance cannot explain it


def review_weights(fit: Fit, options: Options) -> Iterator[Notice]:
    summary = fit.weights.value
    before = fit.columns.before
    sampling_ess = (before.weight**2 / np.where(before.weight > 0, before.squared_weight, 1))[: len(summary.rows)]
    for side, (rows, ess, share) in enumerate(zip(summary.rows.tolist(), summary.ess, summary.largest_share)):
        arm = fit.target.arms[side] if fit.target.arms else ""
        is_concentrated = ess < FEW_EFFECTIVE_ROWS or share > LARGE_SHARE or ess < min(100, 0.01 * rows)
        if is_concentrated and ess < 0.5 * sampling_ess[side]:
            keywords = tuple(_spreading_keywords(fit, options))
            yield messages.concentrated_weights(
                arm, rows, float(ess), float(sampling_ess[side]), float(share), keywords
            )
        elif is_concentrated and ess < 0.5 * rows:
            yield messages.uneven_sampling_weights(arm, rows, float(sampling_ess[side]), float(share))
        if summary.negative_share[side] > MUCH_NEGATIVE:
            yield messages.negative_weights(arm, int(summary.negative_rows[side]), float(summary.negative_share[side]))
    if summary.clipped:
        yield messages.clipped_weights(summary.clipped)
    if summary.clipped_in_tmle and options.outcome is not None:
        yield messages.clipped_in_tmle(summary.clipped_in_tmle)
    if fit.columns.after is not None and checks_balance(fit, options):
        after = facing_target(fit.target, before, fit.columns.after.value)
        smd = np.ptp(after.mean, axis=0) / fit.target.smd_scale(before)
        worst = int(np.argmax(smd * fit.columns.is_covariate))
        if fit.columns.is_covariate[worst] and smd[worst] > poor_balance(sampling_ess):
            yield messages.unbalanced(fit.columns.names[worst], float(smd[worst]))


def checks_balance(fit: Fit, options: Options) -> bool:
    """Exact balance needs no check, and the levels' shares alone promise none."""
    is_exact = options.riesz.balances_exactly and options.uses_formula_columns
    return fit.has_weights and not (is_exact or options.riesz.keeps_only_shares)


def _spreading_keywords(fit: Fit, options: Options) -> Iterator[str]:
    """Those that the call would accept beside its other keywords, and that act on its kind of weights."""
    if fit.target.arms and not (fit.rows is not None and fit.rows.lazy):
        yield "trim"
    method = options["riesz_method"]
    if options.riesz.keeps_only_shares:
        return
    if method == "nn_matching":
        yield "neighbors"
    elif method == "bregman" and fit.target.arms and options.riesz.basis is None and options["riesz_lam"] is AUTO:
        yield "max_smd"
    elif method in ("bregman", "logit"):
        yield "riesz_lam"


def poor_balance(rows: Array) -> float:
    """The SMD above which arms of these sizes count as unbalanced."""
    return float(np.clip(3 * np.sqrt(np.sum(1 / rows)), *POOR_BALANCE))


def review_models(fit: Fit, reports: tuple[ModelReport, ...], options: Options) -> Iterator[Notice]:
    """An arm that is its own target needs no model, so nothing is said of it."""
    population = fit.target.unweighted_arm
    reports = tuple(report for report in reports if population is None or report.arm != fit.target.arms[population])
    if not fit.is_cross_fitted:
        _refuse_saturation(fit, reports)
    if dropped := tuple(dict.fromkeys(name for report in reports for name in report.dropped)):
        yield messages.dropped_features(len(dropped)) if options.uses.bases else messages.dropped_columns(dropped)
    if lost := tuple(dict.fromkeys(name for report in reports for name in report.lost)):
        yield messages.lost_to_rounding(lost)
    for notice, penalised in ((messages.blurred_by_rounding, False), (messages.shrunk_away, True)):
        names = [name for report in reports if (report.lam != 0) == penalised for name in report.blurred]
        if blurred := tuple(dict.fromkeys(name for name in names if name not in lost)):
            yield notice(blurred)


def _refuse_saturation(fit: Fit, reports: tuple[ModelReport, ...]) -> None:
    """With a coefficient for every row, residuals are zero whatever the noise."""
    counts = fit.counts[: fit.target.weighted_sides].astype(int)
    rows = dict(zip(fit.target.arms, counts)) | {"all": int(counts.sum())}
    levels = () if fit.scores is None or fit.scores.strata is None else fit.scores.strata.counts
    for report in reports:
        # Where each row is alone in its level, the noise is measured across levels.
        if report.lam == 0 and 1 < rows[report.arm] <= report.columns and rows[report.arm] not in levels:
            where = "" if report.arm == "all" else f" with {report.arm}"
            raise DataError(
                f"There is no standard error: {report.columns} columns fit the {rows[report.arm]} rows{where} exactly, "
                "and leave no residual. Use fewer terms, or set riesz_lam= and outcome_lam=."
            )
