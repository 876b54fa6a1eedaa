"""The influence of each estimator as it was computed, in the notation of docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.blocks import Blocks, concatenate, take
from ..core.matrices import Array
from ..functionals import Quantity, Target
from ..generators.losses import expit
from .estimators import Estimator, direction, functional
from ..learners.layouts import constant_layout
from ..estimation.leverage import Hat, cluster_deletion
from .predicted import Predicted
from .orthogonal import OrthogonalScore
from ..learners.outcomes.glm import LINKS
from ..learners.programs import Report
from ..learners.weights.program import Equation

LEVERAGE_POWER = {"HC2": 0.5, "HC3": 1.0}
NEGLIGIBLE = 1e-11


@dataclass(frozen=True)
class Fit:
    """The nuisances of one split, on every row. A cross-fitted model has no equation."""

    blocks: Blocks[Predicted]
    target: Target
    quantities: tuple[Quantity, ...]
    weights: Array  # by side
    rows: int
    representers: tuple[Equation, ...]
    regressions: tuple[Equation, ...]
    cross_fitted: bool
    reports: tuple[Report, ...]

    @property
    def total(self) -> float:
        return float(self.weights.sum())

    def regrouped(self, clusters: Array) -> Fit:
        """The same fit in one block, with new clusters given by position."""
        merged = concatenate(self.blocks.collect())
        cluster = clusters[merged.rows.position]
        merged = replace(merged, rows=replace(merged.rows, cluster=cluster))
        return replace(self, blocks=Blocks([take(merged, np.lexsort((cluster, merged.rows.side)))]))

    def representer_hat(self, block: Predicted, equation: Equation) -> Hat:
        assert block.omega_slope is not None
        own = block.rows.of_side(equation.layout.side)
        weight = block.rows.weight[own] / self.total
        return Hat(equation.layout.observed(block.rows), equation.root, weight, block.omega_slope[own])

    def outcome_hat(self, block: Predicted, equation: Equation) -> Hat:
        side = equation.layout.side
        own = block.rows.of_side(side)
        weight = block.rows.weight[own] / self.total
        if side is not None and side == self.target.population:
            root = np.array([[np.sqrt(self.total / self.weights[side])]])
            return Hat(constant_layout(side).observed(block.rows), root, weight, 1.0)
        return Hat(
            equation.layout.observed(block.rows),
            equation.root,
            weight,
            LINKS[equation.link].derivative(block.gamma[own]),
        )


@dataclass(frozen=True)
class Scores:
    """weight · influence / Σ weight: a row for each observation, and a column for each quantity."""

    position: Array
    cluster: Array | None
    values: Array
    weight: Array | None = None  # weight / Σ weight, kept only where blocks are not


@dataclass(frozen=True)
class StoredInfluence:
    """Scores that are known outright. `extra` is a covariance that no row's influence carries."""

    position: Array
    values: Array
    extra: Array | None = None

    def scores(self, cov_type: str, clusters: Array | None) -> Blocks[Scores]:
        return Blocks([Scores(self.position, None, self.values)])


@dataclass(frozen=True)
class _Corrections:
    """c and a for one quantity, each None where it is zero; and the α-weighted mean residual of a logit."""

    c: Array | None = None
    a: Array | None = None
    mean_residual: float = 0.0


@dataclass(frozen=True)
class Influence:
    """The scores of one estimator on one fit, computed when asked for."""

    fit: Fit
    estimator: Estimator
    values: Array
    extra: None = None

    def scores(self, cov_type: str, clusters: Array | None) -> Blocks[Scores]:
        """`clusters`, by position, is given only if they are not the fit's own."""
        fit = self.fit if clusters is None or cov_type != "CRV3" else self.fit.regrouped(clusters)
        blocks = fit.blocks.with_whole_clusters() if cov_type.startswith("CRV") else fit.blocks
        if fit.cross_fitted:
            return self._orthogonal_scores(blocks, cov_type)
        corrections = self._corrections()
        means = None
        if blocks.lazy:  # nothing is kept between passes, so the means come from a cheaper one
            means = fit.blocks.sum(lambda block: self._uncentred(block, corrections, "HC0")[2])
        parts = blocks.map(lambda block: self._uncentred(block, corrections, cov_type))
        mean_p, mean_r = (parts.sum(lambda part: part[2]) if means is None else means) / fit.total

        def centred(part: tuple[Predicted, Array, Array, Array | None]) -> Scores:
            rows, values, p = part[0].rows, part[1], part[3]
            weight, centre = rows.weight / fit.total, np.multiply.outer(mean_p, rows.share).T
            values -= centre + mean_r
            if p is not None:
                values += (p - centre) * cluster_deletion(rows.cluster, weight * rows.share)[:, None]
            values *= weight[:, None]
            return Scores(rows.position, rows.cluster, values, weight if blocks.lazy else None)

        return parts.map(centred)

    def _orthogonal_scores(self, blocks: Blocks[Predicted], cov_type: str) -> Blocks[Scores]:
        fit = self.fit
        score = OrthogonalScore(self.estimator, fit.target, fit.quantities, self.values, fit.total)
        side_sums = score.side_sums(blocks) if cov_type == "CRV3" else None

        def scores(block: Predicted) -> Scores:
            rows = block.rows
            values = score.by_row(block) if side_sums is None else score.by_deleted_cluster(block, side_sums)
            return Scores(rows.position, rows.cluster, values * (rows.weight / fit.total)[:, None])

        return blocks.map(scores)

    def _equations(self, place: int) -> tuple[Equation | None, Equation | None]:
        """The representer's and the outcome model's, where this estimator uses them."""
        fit, estimator = self.fit, self.estimator
        return (
            fit.representers[min(place, len(fit.representers) - 1)] if estimator.uses_alpha else None,
            fit.regressions[min(place, len(fit.regressions) - 1)] if estimator.uses_gamma else None,
        )

    def _corrections(self) -> list[_Corrections]:
        """c = H_α⁻¹ mean[α′ φ e]  and  a = H_γ⁻¹ mean[m(W, ψ) − α ψ]."""
        corrections = []
        for place, (slope_moment, logit_sums, imbalance) in enumerate(self.fit.blocks.sum(self._moments)):
            representer, regression = self._equations(place)
            c = a = None
            mean_residual = 0.0
            if representer is not None:
                root = representer.root
                if representer.propensity is not None:
                    slope_sum, weighted_residual, mass = logit_sums
                    mean_residual, root = weighted_residual / mass, representer.propensity.root
                    slope_moment = slope_moment - mean_residual * slope_sum
                c = root @ (root.T @ slope_moment) / self.fit.total
            if regression is not None:
                whitened = regression.root.T @ imbalance / self.fit.total
                is_balanced = regression.link == "linear" and np.abs(whitened).max(initial=0) < NEGLIGIBLE
                a = None if is_balanced else regression.root @ whitened
            corrections.append(_Corrections(c, a, mean_residual))
        return corrections

    def _moments(self, block: Predicted) -> tuple[Any, ...]:
        rows, target = block.rows, self.fit.target
        residual = rows.outcome - self.estimator.regression(block, target)[0]
        moments = []
        for place, quantity in enumerate(self.fit.quantities):
            representer, regression = self._equations(place)
            weighted = rows.weight * direction(rows, target, quantity)
            slope_moment = logit_sums = imbalance = None
            if representer is not None:
                own, features = rows.of_side(representer.layout.side), representer.layout.observed(rows)
                assert block.omega_slope is not None
                slope = (weighted * block.omega_slope)[own]
                slope_moment = features.T @ (slope * residual[own])
                if representer.propensity is not None:
                    logit_sums = (features.T @ slope, (weighted * block.omega) @ residual, weighted @ block.omega)
            if regression is not None:
                layout, derivative = regression.layout, LINKS[regression.link].derivative
                imbalance = sum(
                    layout.features(rows.points[k].inputs).T
                    @ (rows.weight * rows.share * rows.points[k].coefficient * derivative(block.gamma_at[k]))
                    for k in quantity.points
                )
                if representer is not None:
                    supplied = (weighted * block.omega * derivative(block.gamma))[rows.of_side(layout.side)]
                    imbalance = imbalance - layout.observed(rows).T @ supplied
            moments.append((slope_moment, logit_sums, imbalance))
        return tuple(moments)

    def _uncentred(
        self, block: Predicted, corrections: list[_Corrections], cov_type: str
    ) -> tuple[Predicted, Array, Array, Array | None]:
        """P + R with R's leverage; the weighted sums of P and of R without it; and under CRV3, P alone."""
        rows, fit = block.rows, self.fit
        gamma, at_points = self.estimator.regression(block, fit.target)
        residual = rows.outcome - gamma
        values, sums = np.empty((len(rows), len(corrections)), order="F"), np.zeros((2, len(corrections)))
        plug_in = np.empty_like(values) if cov_type == "CRV3" else None
        for place, (quantity, correction) in enumerate(zip(fit.quantities, corrections)):
            representer, regression = self._equations(place)
            p, r, deletion = functional(rows, quantity, at_points), np.zeros(len(rows)), np.zeros(len(rows))
            if representer is not None:
                own = rows.of_side(representer.layout.side)
                unexplained = (residual * direction(rows, fit.target, quantity))[own]
                unexplained -= _explain(block, representer, correction, p, r)
                hat, omega = fit.representer_hat(block, representer), block.omega[own]
                r[own] += omega * unexplained
                deletion[own] += omega * _deletion(
                    hat, unexplained, hat.curvature * unexplained, 1.0, cov_type, rows.cluster, own
                )
            if regression is not None and correction.a is not None:
                own = rows.of_side(regression.layout.side)
                hat, loading = (fit.outcome_hat(block, regression), regression.layout.observed(rows) @ correction.a)
                r[own] += loading * residual[own]
                deletion[own] += loading * _deletion(
                    hat, residual[own], residual[own], hat.curvature, cov_type, rows.cluster, own
                )
            values[:, place] = p + r + deletion
            sums[:, place] = rows.weight @ p, rows.weight @ r
            if plug_in is not None:
                plug_in[:, place] = p
        return block, values, sums, plug_in


def _explain(block: Predicted, equation: Equation, correction: _Corrections, p: Array, r: Array) -> Array:
    """φ'c on the representer's rows. What its estimating equation asks of the other rows is added to P and R."""
    rows, layout, c = block.rows, equation.layout, correction.c
    assert c is not None
    if equation.propensity is None:
        p += layout.at_points(rows, equation.points, c)
        return layout.observed(rows) @ c
    features, own = layout.features(rows.observed), rows.of_side(layout.side)
    is_other = rows.side != layout.side
    score = (is_other - expit(features @ equation.propensity.coefficients)) * (features @ c)
    p += rows.share * correction.mean_residual
    r += score * (is_other & np.isin(rows.side, equation.propensity.sides))
    omega = block.omega[own]
    return correction.mean_residual - np.divide(score[own], omega, out=np.zeros(len(omega)), where=omega > 0)


def _deletion(
    hat: Hat, residual: Array, moment: Array, slope: Array | float, cov_type: str, cluster: Array | None, own: slice
) -> Array | float:
    """How much each residual grows when its row, or its cluster, is left out of the regression."""
    if cov_type in LEVERAGE_POWER:
        return residual * (hat.inflation(LEVERAGE_POWER[cov_type]) - 1)
    if cov_type == "CRV3":
        assert cluster is not None
        return slope * hat.cluster_shift(cluster[own], moment)[0]
    return 0.0
