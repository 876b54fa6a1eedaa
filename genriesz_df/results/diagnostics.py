"""Facts on how the fits went."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ..core.matrices import Array
from ..estimation.influence import Fit
from ..estimation.leverage import SATURATED
from ..estimation.nuisances import Predicted
from ..estimation.weights import WeightSummary, side_label
from ..inference.covariance import Sampling
from .record import Record


class Diagnostics(dict[str, Any]):
    """A dictionary whose entries are attributes too."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"There is no diagnostic {name!r}. There are: {', '.join(self)}.") from None

    def __dir__(self) -> list[str]:
        return list(self)

    def __repr__(self) -> str:
        def text(value: Any) -> str:
            if isinstance(value, pd.DataFrame):
                return f"<frame of {len(value)} rows>"
            if isinstance(value, pd.Series):
                return ", ".join(f"{label}: {number:.4g}" for label, number in value.iloc[:6].items()) + ", ..." * (
                    len(value) > 6
                )
            return f"{value:.3g}" if isinstance(value, float) else str(value)

        return "\n".join(f"{name:<24}{text(value)}" for name, value in self.items())


def by_arm(record: Record) -> pd.DataFrame:
    """Rows, effective sample sizes and extreme weights: a row for each arm of each group or cell."""
    tables = []
    for piece in record.study.pieces:
        summary = asdict(WeightSummary.of(piece.fit))
        labels = [
            ", ".join(filter(None, (side_label(piece.fit, side), piece.title)))
            for side in range(piece.fit.target.sides)
        ]
        for count in ("clipped", "clipped_in_tmle"):
            summary[count] = np.eye(1, len(labels), dtype=int)[0] * summary[count]
        tables.append(pd.DataFrame(summary, index=pd.Index(labels, name="arm")))
    return tables[0] if len(tables) == 1 else pd.concat(tables)


def diagnose(record: Record, arms: pd.DataFrame, sampling: Sampling | None, warnings: tuple[str, ...]) -> Diagnostics:
    pieces, ledger = record.study.pieces, record.ledger
    reports = [
        {"part": piece.title, **asdict(report)} for piece in pieces for fit in piece.cell.fits for report in fit.reports
    ]
    fits = pd.DataFrame(
        reports, columns=["part", "model", "arm", "columns", "lam", "iterations", "violation", "dropped"]
    )
    is_outcome = fits["model"] == "outcome model"
    found = Diagnostics(
        converged=True,  # a fit that does not converge raises
        iterations=int(max(fits["iterations"], default=0)),
        violation=float(max(fits["violation"], default=0.0)),
        ess=arms["ess"],
        largest_weight_share=arms["largest_share"],
        negative_weights=arms["negative_rows"],
        negative_weight_share=arms["negative_share"],
        clipped=int(arms["clipped"].sum()),
        clipped_in_tmle=int(arms["clipped_in_tmle"].sum()),
        dropped_terms=list(dict.fromkeys(name for names in fits["dropped"] for name in names)),
        riesz_lam=fits[~is_outcome].groupby("arm", sort=False)["lam"].median(),
        outcome_lam=fits[is_outcome].groupby("arm", sort=False)["lam"].median(),
        missing_by_column=dict(ledger.by_column),
        missing_by_arm={arm: lost for arm, (lost, _) in ledger.by_arm.items()},
        left_out=dict(record.left_out) | ({"zero weight": ledger.unweighted} if ledger.unweighted else {}),
        fits=fits,
        warnings=list(warnings),
        notes=list(record.description.notes),
    )
    if sampling is not None:
        saturated = sum(_saturated(piece.fit, sampling) for piece in pieces)
        found["rows_with_leverage_one"], found["singular_clusters"] = map(int, np.asarray(saturated))
    if record.description.outcome_model != "none":
        found["outcome_rmse"] = pd.Series(
            np.concatenate([_outcome_error(piece.fit) for piece in pieces]), index=arms.index
        )
    return found


def _outcome_error(fit: Fit) -> Array:
    """Out of fold with cross-fitting, and in sample without."""
    sides = fit.target.sides
    squares = fit.blocks.sum(lambda b: np.bincount(b.rows.side, b.rows.weight * (b.rows.outcome - b.gamma) ** 2, sides))
    return np.sqrt(np.divide(squares, fit.weights, out=np.full(sides, np.nan), where=fit.weights > 0))


def _saturated(fit: Fit, sampling: Sampling) -> Array:
    """Rows with h = 1, and cluster-by-arm cells with a singular I − H_gg, in the representer's regressions."""
    clustered = sampling.cov_type == "CRV3"
    if clustered and sampling.regroups and sampling.clusterings[0].codes is not None:
        fit = fit.regrouped(sampling.clusterings[0].codes)

    def counts(block: Predicted) -> Array:
        found = np.zeros(2, dtype=int)
        for equation in fit.representers:
            hat, own = fit.representer_hat(block, equation), block.rows.of_side(equation.layout.side)
            found[0] += np.count_nonzero(1 - hat.leverage() <= SATURATED)
            if clustered and block.rows.cluster is not None:
                found[1] += hat.cluster_shift(block.rows.cluster[own], np.zeros(len(hat.weight)))[1]
        return found

    return np.asarray((fit.blocks.with_whole_clusters() if clustered else fit.blocks).sum(counts))
