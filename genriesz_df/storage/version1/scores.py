"""Stored estimates, with the scores that their models give."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from ...core.blocks import Blocks, Deferred
from ...core.matrices import Array, Matrix
from ...inference.effects import Effects, Estimates, InfluenceFunction, Part, ResidualTerm, ScoreBlock, as_keys
from ...inference.leverage import Leverage, MeanLeverage
from .models import Stored, direction, feature_sign, features, functional, link_slope, regression, side_rows

# The scores of a fit whose models count as fixed, because they were cross-fitted or are learners.


def orthogonal_scores(influence: Stored) -> list[ScoreBlock]:
    fit = influence.fit
    if not fit.target.signed:  # such weights are not normalised
        plain = [_by_row(influence, block) for block in fit.blocks.items]
        return [replace(scores, plug_in=scores.influence) for scores in plain]
    mass, weighted_residual = np.sum([_side_sums(influence, block) for block in fit.blocks.items], axis=0)
    mass = np.where(mass == 0, np.inf, mass)
    return [_normalised(influence, block, mass, weighted_residual / mass) for block in fit.blocks.items]


def _by_row(influence: Stored, block: Stored) -> ScoreBlock:
    """m(W, γ) + α e − τ θ."""
    fit = influence.fit
    rows = block.rows
    gamma, at_points = regression(influence.estimator, block, fit.target)
    columns = []
    for quantity, theta in zip(fit.quantities, influence.values, strict=True):
        alpha = block.omega * direction(rows, fit.target, quantity)
        if quantity.arm is not None and not influence.estimator.uses_gamma:
            columns.append(alpha * (rows.outcome - theta))  # the weights are normalised
        else:
            columns.append(functional(rows, quantity, at_points) + alpha * (rows.outcome - gamma) - rows.share * theta)
    weight = rows.weight / fit.weights.sum()
    return ScoreBlock(rows.position, weight, np.column_stack(columns), target_share=rows.share)


def _side_sums(influence: Stored, block: Stored) -> list[Array]:
    """Σ w ω and Σ w ω e on each side."""
    rows = block.rows
    mass = rows.weight * block.omega
    residual = rows.outcome - regression(influence.estimator, block, influence.fit.target)[0]
    return [np.bincount(rows.side, part, len(influence.fit.weights)) for part in (mass, mass * residual)]


def _normalised(influence: Stored, block: Stored, mass: Array, shift: Array) -> ScoreBlock:
    """With γ shifted by its side's mean residual, the estimate is the mean of m alone."""
    fit = influence.fit
    rows = block.rows
    scores = _by_row(influence, block)
    gamma, at_points = regression(influence.estimator, block, fit.target)
    shifted = [value + shift[point.inputs.side] for value, point in zip(at_points, rows.points)]
    residual = rows.outcome - gamma - shift[rows.side]
    hat = MeanLeverage(rows.side, rows.weight * block.omega / mass[rows.side])
    everyone = slice(0, len(residual))
    terms = tuple(
        ResidualTerm(place, everyone, hat, block.omega * direction(rows, fit.target, quantity), residual)
        for place, quantity in enumerate(fit.quantities)
    )
    m = np.column_stack([functional(rows, quantity, shifted) for quantity in fit.quantities])
    plug_in = m - np.multiply.outer(rows.share, influence.values)
    recentred = plug_in + np.column_stack([term.loading * residual for term in terms])
    return replace(scores, plug_in=plug_in, terms=terms, recentring=recentred - scores.influence)


# The scores of a fit on the whole sample, whose models' estimating equations are stacked with the estimator's.


NEGLIGIBLE = 1e-11


@dataclass(frozen=True)
class _Correction:
    """One quantity's models, where the estimator uses them, with c and a of docs/method.md.

    `a` is None where the weights balance the outcome model's features. `mean_residual` is a logit's, weighted by α.
    """

    representer: Stored | None
    outcome_model: Stored | None
    c: Array | None
    a: Array | None
    mean_residual: float


class StackedFit:
    """One stored fit, whose estimators share each model's features."""

    def __init__(self, fit: Stored) -> None:
        self.fit = fit
        self.total = float(fit.weights.sum())
        self._features: dict[tuple[int, int], Matrix] = {}

    def scores(self, estimator: Stored) -> list[ScoreBlock]:
        corrections = [self._correction(estimator, place) for place in range(len(self.fit.quantities))]
        blocks = [self._uncentred(block, estimator, corrections) for block in self.fit.blocks.items]
        mean_plug_in = sum(block.weight @ plug_in for block, plug_in in blocks)
        mean_rest = sum(block.weight @ block.influence for block, _ in blocks)
        centred = []
        for block, plug_in in blocks:
            spread = plug_in - np.multiply.outer(block.target_share, mean_plug_in)
            centred.append(replace(block, influence=spread + block.influence - mean_rest, plug_in=spread))
        return centred

    def _observed(self, equation: Stored, rows: Stored) -> Matrix:
        key = (id(equation), id(rows))
        if key not in self._features:
            self._features[key] = features(equation.layout, rows.observed)[side_rows(rows, equation.layout.side)]
        return self._features[key]

    def _correction(self, estimator: Stored, place: int) -> _Correction:
        fit = self.fit
        quantity = fit.quantities[place]
        representer = fit.representers[min(place, len(fit.representers) - 1)] if estimator.uses_alpha else None
        model = fit.regressions[min(place, len(fit.regressions) - 1)] if estimator.uses_gamma else None
        c, mean_residual = (None, 0.0) if representer is None else self._of_weights(representer, estimator, quantity)
        a = None if model is None else self._of_outcome_model(model, estimator, quantity)
        return _Correction(representer, model, c, a, mean_residual)

    def _of_weights(self, equation: Stored, estimator: Stored, quantity: Stored) -> tuple[Array, float]:
        """c = H_α⁻¹ mean[α′ φ e]."""
        moment, slope_sum = np.zeros((2, len(equation.layout.source)))
        weighted_residual = mass = 0.0
        for block in self.fit.blocks.items:
            rows = block.rows
            own = side_rows(rows, equation.layout.side)
            residual = rows.outcome - regression(estimator, block, self.fit.target)[0]
            weighted = rows.weight * direction(rows, self.fit.target, quantity)
            slope = (weighted * block.omega_slope)[own]
            moment += self._observed(equation, rows).T @ (slope * residual[own])
            if equation.propensity is not None:
                slope_sum += self._observed(equation, rows).T @ slope
                weighted_residual += (weighted * block.omega) @ residual
                mass += weighted @ block.omega
        root = equation.root if equation.propensity is None else equation.propensity.root
        mean_residual = 0.0 if equation.propensity is None else weighted_residual / mass
        return root @ (root.T @ (moment - mean_residual * slope_sum)) / self.total, mean_residual

    def _of_outcome_model(self, equation: Stored, estimator: Stored, quantity: Stored) -> Array | None:
        """a = H_γ⁻¹ mean[m(W, ψ) − α ψ]."""
        imbalance = np.zeros(len(equation.layout.source))
        for block in self.fit.blocks.items:
            rows = block.rows
            for number in quantity.points:
                point = rows.points[number]
                asked = rows.weight * rows.share * point.coefficient * link_slope(equation.link, block.gamma_at[number])
                imbalance += features(equation.layout, point.inputs).T @ asked
            if estimator.uses_alpha:
                weighted = rows.weight * direction(rows, self.fit.target, quantity)
                supplied = weighted * block.omega * link_slope(equation.link, block.gamma)
                imbalance -= self._observed(equation, rows).T @ supplied[side_rows(rows, equation.layout.side)]
        whitened = equation.root.T @ imbalance / self.total
        is_balanced = equation.link == "linear" and np.abs(whitened).max(initial=0) < NEGLIGIBLE
        return None if is_balanced else equation.root @ whitened

    def _uncentred(self, block: Stored, estimator: Stored, corrections: list[_Correction]) -> tuple[ScoreBlock, Array]:
        """A block whose influence is R alone, and P."""
        rows = block.rows
        weight = rows.weight / self.total
        gamma, at_points = regression(estimator, block, self.fit.target)
        residual = rows.outcome - gamma
        plug_in, rest = np.zeros((2, len(corrections), len(weight)))
        terms = []
        for place, (quantity, correction) in enumerate(zip(self.fit.quantities, corrections)):
            plug_in[place] = functional(rows, quantity, at_points)
            if (equation := correction.representer) is not None:
                own = side_rows(rows, equation.layout.side)
                explained = self._explained(block, equation, correction, plug_in[place], rest[place])
                unexplained = (residual * direction(rows, self.fit.target, quantity))[own] - explained
                hat = Leverage(self._observed(equation, rows), equation.root, weight[own], block.omega_slope[own])
                terms.append(ResidualTerm(place, own, hat, block.omega[own], unexplained))
            if (equation := correction.outcome_model) is not None and correction.a is not None:
                own = side_rows(rows, equation.layout.side)
                hat = self._outcome_hat(block, equation, own, weight[own])
                loading = self._observed(equation, rows) @ correction.a
                terms.append(ResidualTerm(place, own, hat, loading, residual[own], of_weights=False))
        for term in terms:
            rest[term.quantity, term.rows] += term.loading * term.residual
        scores = ScoreBlock(rows.position, weight, rest.T, target_share=rows.share, terms=tuple(terms))
        return scores, plug_in.T

    def _explained(self, block: Stored, equation: Stored, correction: _Correction, p: Array, r: Array) -> Array:
        """φ'c on the representer's rows. What its estimating equation asks of the other rows is added to P and R."""
        rows = block.rows
        layout = equation.layout
        if equation.propensity is None:
            for point in (rows.points[number] for number in equation.points):
                loading = rows.share * point.coefficient * feature_sign(layout, point.inputs)
                p += (features(layout, point.inputs) @ correction.c) * loading
            return self._observed(equation, rows) @ correction.c
        everyone = features(layout, rows.observed)
        is_other = rows.side != layout.side
        score = (is_other - expit(everyone @ equation.propensity.coefficients)) * (everyone @ correction.c)
        p += rows.share * correction.mean_residual
        r += score * (is_other & np.isin(rows.side, equation.propensity.sides))
        own = side_rows(rows, layout.side)
        omega = block.omega[own]
        return correction.mean_residual - np.divide(score[own], omega, out=np.zeros(len(omega)), where=omega > 0)

    def _outcome_hat(self, block: Stored, equation: Stored, own: slice, weight: Array) -> Leverage:
        side = equation.layout.side
        if side is not None and side == self.fit.target.population:  # the target arm's own mean is a plain mean
            root = np.array([[np.sqrt(self.total / self.fit.weights[side])]])
            return Leverage(np.ones((len(weight), 1)), root, weight, 1.0, has_link=True)
        slope = link_slope(equation.link, block.gamma[own])
        return Leverage(self._observed(equation, block.rows), equation.root, weight, slope, has_link=True)


# Stored estimates, with the scores of their sources.


class Sources:
    """Each source is computed once, and at once, so that a file that cannot give its scores fails as it is loaded."""

    def __init__(self) -> None:
        self._scores: dict[int, InfluenceFunction] = {}
        self._fits: dict[int, StackedFit] = {}

    def estimates(self, stored: Stored) -> Estimates:
        return Estimates({name: tuple(map(self.effects, splits)) for name, splits in stored.by_estimator.items()})

    def effects(self, stored: Stored) -> Effects:
        if stored.parts is None:
            return Effects(as_keys(stored.names), stored.values, None)
        parts = []
        for part in stored.parts:
            if part.loading.shape[1] != len(stored.names):
                raise ValueError("a loading does not have a column for each effect")
            touched = np.flatnonzero(part.loading.any(axis=0))
            parts.append(Part(self.scores(part.source), touched, part.loading[:, touched]))
        return Effects(as_keys(stored.names), stored.values, tuple(parts))

    def scores(self, source: Stored) -> InfluenceFunction:
        if id(source) not in self._scores:
            self._scores[id(source)] = self._computed(source)
        return self._scores[id(source)]

    def _computed(self, source: Stored) -> InfluenceFunction:
        if source.tag == "stored_influence":
            return InfluenceFunction.known(source.position, source.values, source.extra)
        fit = source.fit
        if fit.cross_fitted:
            blocks = orthogonal_scores(source)
        else:
            blocks = self._fits.setdefault(id(fit), StackedFit(fit)).scores(source.estimator)
        return InfluenceFunction(Deferred.of(Blocks(blocks)), rows=fit.rows, parameters=_parameters(fit))


def _parameters(fit: Stored) -> float:
    """HC1's k: the columns of the weights' models, on average over the folds."""
    reports = [report for report in fit.reports if report.model != "outcome model"]
    folds = len(reports) / max(1, len({report.arm for report in reports}))
    return float(sum(report.columns for report in reports) / max(1, folds))
