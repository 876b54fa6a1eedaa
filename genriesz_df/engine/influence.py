"""The influence of an estimator as it was computed, with both fits inside it. The notation is docs/method.md's."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..core.blocks import Blocks, Deferred, concatenate
from ..core.matrices import Array, BorderedRoot, Matrix, column_sums
from ..functionals import Quantity, Target
from ..inference.clustered import cells_for_hat
from ..inference.effects import InfluenceFunction, ResidualTerm, ScoreBlock
from ..inference.leverage import Leverage
from ..inference.projection import ByPosition, PseudoOutcome, PseudoOutcomeRows
from ..learners.base import Prediction
from ..learners.layouts import Correction, Layout, OutcomeEquation, WeightEquation
from ..learners.training import TargetMoments
from .estimators import ARW, RW, Estimate, Predicted, functional
from .fixed_effects import strata_rows

NEGLIGIBLE = 2e-9  # an imbalance as small as the solver leaves on many rows


@dataclass(frozen=True)
class FeatureMeans:
    """Means of features under m and under the weights, which all responses and estimators share."""

    total: float
    known_moments: TargetMoments
    known_weighted: dict[tuple[Layout, int | None], Array] = field(default_factory=dict)

    def target_moments(self, blocks: Blocks[Predicted], layout: Layout, points: tuple[int, ...]) -> Array:
        """The mean of m(W, φ)."""
        if (layout, points) not in self.known_moments:
            self.known_moments[layout, points] = (
                blocks.sum(lambda block: layout.target_moments(block.rows, points)) / self.total
            )
        return self.known_moments[layout, points]

    def weighted_moments(
        self, blocks: Blocks[Predicted], layout: Layout, signs: tuple[Target, int | None] | None
    ) -> Array:
        """The mean of ω φ over the layout's rows; with `signs`, of α φ for the quantity of that arm."""
        signs = signs if layout.side is None else None  # α is ω on its own arm's rows
        key = layout, None if signs is None else -1 if signs[1] is None else signs[1]

        def sums(block: Predicted) -> Array:
            rows = block.rows
            own = rows.of_side(layout.side)
            weighted = rows.weight[own] * block.weights.omega[own]
            if signs is not None:
                weighted *= signs[0].direction(rows.side, signs[1])
            return column_sums(layout.observed(rows), weighted)

        if key not in self.known_weighted:
            self.known_weighted[key] = blocks.sum(sums) / self.total
        return self.known_weighted[key]


@dataclass(frozen=True)
class _Corrections:
    """For one quantity: c and a, each None where it is zero, and the means of P and of R."""

    of_weights: Correction | None
    a: Array | None
    mean_plug_in: float
    mean_remainder: float


@dataclass(frozen=True)
class Influence:
    """Each model has one equation for each arm, or one for all. `side_weights` sums the sampling weights."""

    estimate: Estimate
    target: Target
    quantities: tuple[Quantity, ...]
    side_weights: Array
    weight_equations: tuple[WeightEquation, ...]
    outcome_equations: tuple[OutcomeEquation, ...]

    def score_blocks(self, blocks: Blocks[Predicted], means: FeatureMeans) -> Blocks[ScoreBlock]:
        moments = self.moments(blocks, means)
        corrections = [self._corrections(blocks, means, place, *own) for place, own in enumerate(moments)]
        return blocks.deferred_map(partial(self._score_block, corrections))

    def moments(self, blocks: Blocks[Predicted], means: FeatureMeans) -> Any:
        """The sums behind the corrections, which do not depend on the estimate's values.

        Where a pass is costly, the same one finds every other sum that the corrections may ask for.
        """

        def read() -> Any:
            others = self._other_sums(blocks, means).values() if blocks.lazy else ()
            return blocks.together([partial(blocks.sum, self._moments), *others])[0]

        return blocks.remembered((type(self).__name__, self.estimate.estimator.name), read)

    def _other_sums(self, blocks: Blocks[Predicted], means: FeatureMeans) -> dict[Hashable, Callable[[], object]]:
        sums: dict[Hashable, Callable[[], object]] = {}
        for place, quantity in enumerate(self.quantities):
            of_weights, of_outcome = self._equations(place)
            if of_weights is not None:
                sums[of_weights.layout] = partial(means.weighted_moments, blocks, of_weights.layout, None)
            if of_outcome is None:
                continue
            layout = of_outcome.layout
            sums[layout, "normal"] = partial(self._normal_equations, blocks, layout)
            if of_outcome.mean_slope is None:
                sums[layout, quantity.points] = partial(means.target_moments, blocks, layout, quantity.points)
            if of_outcome.mean_slope is None and of_weights is not None:
                key = (layout, quantity.arm) if layout.side is None else layout
                sums[key] = partial(means.weighted_moments, blocks, layout, (self.target, quantity.arm))
        return sums

    @property
    def sums_per_cluster(self) -> float:
        """At most, for the jackknife. A cluster's own levels or penalised categories need its rows together."""
        equations = [one for place in range(len(self.quantities)) for one in self._equations(place) if one is not None]
        if any(isinstance(one.root, BorderedRoot) or one.category_root is not None for one in equations):
            return np.inf
        return sum(cells_for_hat(one.root.shape[1]) for one in equations)

    @property
    def _total(self) -> float:
        return float(self.side_weights.sum())

    def _equations(self, place: int) -> tuple[WeightEquation | None, OutcomeEquation | None]:
        """Those that this estimator uses for one quantity."""
        estimator = self.estimate.estimator
        return (
            self.weight_equations[place % len(self.weight_equations)] if estimator.uses_alpha else None,
            self.outcome_equations[place % len(self.outcome_equations)] if estimator.uses_gamma else None,
        )

    def _residual(self, block: Predicted) -> Array:
        return block.rows.outcome - self.estimate.estimator.gamma(block, self.target)

    def _signed(self, block: Predicted, values: Array, side: int | None, quantity: Quantity) -> Array:
        """`values` on one side's rows, times α / ω."""
        if side is not None:
            return values[block.rows.of_side(side)]
        return values * self.target.direction(block.rows.side, quantity.arm)

    def _moments(self, block: Predicted) -> tuple[tuple[Any, Any], ...]:
        """For each quantity, the sums behind c; and behind a, where a link makes them depend on the response."""
        rows = block.rows
        weights = block.weights
        residual = self._residual(block)
        moments = []
        for place, quantity in enumerate(self.quantities):
            of_weights, of_outcome = self._equations(place)
            weight_moments = imbalance = None
            if of_weights is not None:
                assert weights.slope is not None
                own = rows.of_side(of_weights.layout.side)
                signed = self._signed(block, residual, of_weights.layout.side, quantity)
                weight_moments = of_weights.moments(rows, weights.omega[own], weights.slope[own], signed)
            if of_outcome is not None and of_outcome.mean_slope is not None:
                imbalance = self._linked_imbalance(block, of_outcome, quantity)
            moments.append((weight_moments, imbalance))
        return tuple(moments)

    def _linked_imbalance(self, block: Predicted, equation: OutcomeEquation, quantity: Quantity) -> Array:
        """Σ w [m(W, ψ γ′) − α ψ γ′]."""
        assert equation.mean_slope is not None
        rows = block.rows
        layout = equation.layout
        imbalance = np.zeros(layout.width)
        for number in quantity.points:
            point = rows.points[number]
            slope = equation.mean_slope(block.prediction.gamma_at[number])
            imbalance += layout.features(point.inputs).T @ (
                rows.weight * rows.target_weight * point.coefficient * slope
            )
        if self.estimate.estimator.uses_alpha:
            weighted = rows.weight * block.weights.omega * equation.mean_slope(block.prediction.gamma)
            imbalance -= layout.observed(rows).T @ self._signed(block, weighted, layout.side, quantity)
        return imbalance

    def _corrections(
        self, blocks: Blocks[Predicted], means: FeatureMeans, place: int, weight_moments: Any, imbalance: Array | None
    ) -> _Corrections:
        """c = H_α⁻¹ mean[α′ φ e]  and  a = H_γ⁻¹ mean[m(W, ψ) − α ψ]."""
        of_weights, of_outcome = self._equations(place)
        mean_plug_in = self.estimate.plug_in[place]
        mean_remainder = self.estimate.values[place] - mean_plug_in
        correction = a = None
        if of_weights is not None:
            weighted_moments = partial(means.weighted_moments, blocks, of_weights.layout, None)
            correction = of_weights.correction(weight_moments, self._total, weighted_moments)
            mean_plug_in += correction.added_to_plug_in
            mean_remainder -= correction.taken_from_residual
        if of_outcome is not None:
            a = self._outcome_correction(blocks, means, of_outcome, self.quantities[place], imbalance)
        if of_outcome is not None and a is not None:
            mean_remainder += a @ self._normal_equations(blocks, of_outcome.layout) / self._total
        return _Corrections(correction, a, mean_plug_in, mean_remainder)

    def _outcome_correction(
        self,
        blocks: Blocks[Predicted],
        means: FeatureMeans,
        equation: OutcomeEquation,
        quantity: Quantity,
        linked_imbalance: Array | None,
    ) -> Array | None:
        if linked_imbalance is not None:
            return equation.root @ (equation.root.T @ linked_imbalance) / self._total
        imbalance = means.target_moments(blocks, equation.layout, quantity.points)
        if self.estimate.estimator.uses_alpha:
            imbalance = imbalance - means.weighted_moments(blocks, equation.layout, (self.target, quantity.arm))
        whitened = equation.root.T @ imbalance
        # Only an arm's mean has an imbalance without units.
        is_balanced = bool(self.target.arms) and np.abs(whitened).max(initial=0) < NEGLIGIBLE
        return None if is_balanced else equation.root @ whitened

    def _normal_equations(self, blocks: Blocks[Predicted], layout: Layout) -> Array:
        def sums(block: Predicted) -> Array:
            rows = block.rows
            return layout.observed(rows).T @ (rows.weight * self._residual(block))[rows.of_side(layout.side)]

        return blocks.remembered((self.estimate.estimator.name, layout), lambda: np.asarray(blocks.sum(sums)))

    def _score_block(self, corrections: list[_Corrections], block: Predicted) -> ScoreBlock:
        rows = block.rows
        weight = rows.weight / self._total
        residual = self._residual(block)
        at_points = self.estimate.estimator.gamma_at(block, self.target)
        plug_in = np.empty((len(rows), len(corrections)), order="F")
        remainder = np.empty_like(plug_in)
        terms = []
        for place, (quantity, own) in enumerate(zip(self.quantities, corrections)):
            of_weights, of_outcome = self._equations(place)
            plug_in[:, place] = functional(rows, quantity, at_points) - rows.target_weight * own.mean_plug_in
            remainder[:, place] = -own.mean_remainder
            if of_weights is not None and own.of_weights is not None:
                side = of_weights.layout.side
                omega = block.weights.omega[rows.of_side(side)]
                absorbed = of_weights.explain(rows, omega, own.of_weights, plug_in[:, place], remainder[:, place])
                unexplained = self._signed(block, residual, side, quantity) - absorbed
                terms.append(self._weights_term(block, place, of_weights, weight, unexplained))
            if of_outcome is not None and own.a is not None:
                terms.append(self._outcome_term(block, place, of_outcome, weight, residual, own.a))
        for term in terms:
            remainder[term.rows, term.quantity] += term.loading * term.residual
        remainder += plug_in
        return ScoreBlock(
            position=rows.position,
            weight=weight,
            influence=remainder,
            cluster=rows.cluster,
            plug_in=plug_in,
            target_share=rows.target_weight,
            terms=tuple(terms),
            strata=None if rows.strata is None else strata_rows(self._total, rows),
        )

    def _weights_term(
        self, block: Predicted, place: int, equation: WeightEquation, weight: Array, unexplained: Array
    ) -> ResidualTerm:
        assert block.weights.slope is not None
        own = block.rows.of_side(equation.layout.side)
        hat = _hat(equation, equation.layout.observed(block.rows), weight[own], block.weights.slope[own])
        memo = block.memos[place % len(block.memos)]
        sample_hat = self._own_target_hat(block, place, weight)
        return ResidualTerm(place, own, hat, block.weights.omega[own], unexplained, sample_hat=sample_hat, memo=memo)

    def _own_target_hat(self, block: Predicted, place: int, weight: Array) -> Leverage | None:
        """The outcome model's, in an arm that is its own target. Without the plug-in, its residuals stand alone."""
        equation = self._equations(place)[1]
        if equation is None or equation.layout.side is None or place != self.target.unweighted_arm:
            return None
        own = block.rows.of_side(place)
        return _outcome_hat(block, equation, equation.layout.observed(block.rows), weight[own], own)

    def _outcome_term(
        self, block: Predicted, place: int, equation: OutcomeEquation, weight: Array, residual: Array, a: Array
    ) -> ResidualTerm:
        side = equation.layout.side
        own = block.rows.of_side(side)
        features = equation.layout.observed(block.rows)
        hat = _outcome_hat(block, equation, features, weight[own], own)
        if side is None or side != self.target.unweighted_arm:
            return ResidualTerm(place, own, hat, features @ a, residual[own], of_weights=False)
        # The arm's mean is then its own, whatever the model.
        root = np.array([[np.sqrt(self._total / self.side_weights[side])]])
        of_mean = Leverage(np.ones((features.shape[0], 1)), root, weight[own], 1.0, has_link=True)
        return ResidualTerm(place, own, of_mean, features @ a, residual[own], of_weights=False, sample_hat=hat)


def _outcome_hat(block: Predicted, equation: OutcomeEquation, features: Matrix, weight: Array, own: slice) -> Leverage:
    curvature = 1.0 if equation.mean_slope is None else equation.mean_slope(block.prediction.gamma[own])
    return _hat(equation, features, weight, curvature, has_link=True)


def _hat(
    equation: WeightEquation | OutcomeEquation,
    features: Matrix,
    weight: Array,
    curvature: Array | float,
    has_link: bool = False,
) -> Leverage:
    root = equation.root
    if not isinstance(root, BorderedRoot):
        return Leverage(features, root, weight, curvature, has_link, category_root=equation.category_root)
    return Leverage(
        features=features.less_means(root.means),
        root=root.within,
        weight=weight,
        curvature=curvature,
        has_link=has_link,
        level=features.level,
        level_root=features.value * root.of_levels[features.level],
    )


# Doubly robust pseudo-outcomes of a parametric fit, with the correction for estimating both models.
#
# The weights balance the formula's terms, and not those times a moderator b. So mean[b (m(W, γ) + α e)] moves with both
# models' noise, even where the average effect does not, and needs corrections of its own:
#
#     c = H_α⁻¹ mean[α′ φ b e]        a = H_γ⁻¹ mean[b (m(W, ψ) − α ψ)]
#
# The first is that of RW with b e for an outcome. The second is that of the estimator with m and α times b.


@dataclass(frozen=True)
class FittedPseudoOutcome(PseudoOutcome):
    """Of the combination `loading` of the quantities, by RA, RW or ARW. `source` is the estimate's own scores."""

    influence: Influence
    predicted: Blocks[Predicted]
    source: InfluenceFunction
    loading: Array

    @cached_property
    def _blocks(self) -> Blocks[Predicted]:
        if self.influence.estimate.estimator.uses_gamma:
            return self.predicted
        return self.predicted.map(partial(_with_arms_means, self.influence))

    def rows(self) -> PseudoOutcomeRows:
        return concatenate(self._blocks.map(self._rows).collect())

    def _rows(self, block: Predicted) -> PseudoOutcomeRows:
        rows = block.rows
        plug_in, correction = _summands(self.influence, block)
        return PseudoOutcomeRows(
            position=rows.position,
            weight=rows.weight / self.influence.side_weights.sum(),
            share=rows.target_weight * np.ones(len(rows)),
            plug_in=self.loading @ plug_in,
            correction=self.loading @ correction,
        )

    def moment(self, multiplier: ByPosition) -> list[tuple[InfluenceFunction, Array]]:
        halves = [_of_plug_in, _of_correction] if self.influence.estimate.estimator.uses_alpha else [_of_plug_in]
        blocks = [Deferred(partial(half, self.influence, self._blocks, multiplier)) for half in halves]
        return [(InfluenceFunction(own, self.source.rows, self.source.parameters), self.loading) for own in blocks]


@dataclass(frozen=True)
class _OutcomeModelsInfluence(Influence):
    """The mean of m(W, γ), and the outcome model's noise in all of the estimate."""

    def _equations(self, place: int) -> tuple[WeightEquation | None, OutcomeEquation | None]:
        return None, super()._equations(place)[1] if self.outcome_equations else None


def _with_arms_means(influence: Influence, block: Predicted) -> Predicted:
    """RW takes each arm's mean for γ, so that the outcome's origin does not matter where b is not balanced."""
    rows = block.rows
    has_arms = bool(influence.target.arms)
    means = influence.estimate.values if has_arms else np.zeros(len(rows.points))
    gamma = means[rows.side] if has_arms else np.zeros(len(rows))
    return replace(block, predictions=(Prediction(gamma, tuple(np.full(len(rows), mean) for mean in means)),))


def _summands(influence: Influence, block: Predicted) -> tuple[Array, Array]:
    """m(W, γ) and α e, with a row for each quantity."""
    rows = block.rows
    plug_in = np.array([functional(rows, quantity, block.prediction.gamma_at) for quantity in influence.quantities])
    if not influence.estimate.estimator.uses_alpha:
        return plug_in, np.zeros_like(plug_in)
    weighted = block.weights.omega * (rows.outcome - block.prediction.gamma)
    directions = [influence.target.direction(rows.side, quantity.arm) for quantity in influence.quantities]
    return plug_in, np.array([weighted * direction for direction in directions])


def _means(influence: Influence, blocks: Blocks[Predicted], multiplier: ByPosition) -> Array:
    """Those of both summands, times b."""
    sums = blocks.sum(
        lambda block: np.array(_summands(influence, block)) @ (block.rows.weight * multiplier[block.rows.position])
    )
    return sums / influence.side_weights.sum()


def _of_correction(influence: Influence, blocks: Blocks[Predicted], multiplier: ByPosition) -> Blocks[ScoreBlock]:
    def moved(block: Predicted) -> Predicted:
        rows = block.rows
        residual = multiplier[rows.position] * (rows.outcome - block.prediction.gamma)
        return replace(block, rows=replace(rows, responses=residual[:, None]))

    values = _means(influence, blocks, multiplier)[1]
    own = replace(influence, estimate=Estimate(RW, values, np.zeros(len(values))))
    return own.score_blocks(blocks.map(moved), FeatureMeans(float(influence.side_weights.sum()), {}))


def _of_plug_in(influence: Influence, blocks: Blocks[Predicted], multiplier: ByPosition) -> Blocks[ScoreBlock]:
    def moved(block: Predicted) -> Predicted:
        own = multiplier[block.rows.position]
        points = tuple(replace(point, coefficient=point.coefficient * own) for point in block.rows.points)
        weights = replace(block.weights, omega=block.weights.omega * own)
        return replace(block, rows=replace(block.rows, points=points), weights=weights)

    estimator = influence.estimate.estimator
    values = _means(influence, blocks, multiplier)[0]
    changes: dict[str, Any] = {
        "estimate": Estimate(estimator if estimator.uses_gamma else ARW, values, values),
        "outcome_equations": influence.outcome_equations if estimator.uses_gamma else (),
        # Times b, an arm that is its own target leans on its model's slopes like any other.
        "target": replace(influence.target, population=None),
    }
    own = _OutcomeModelsInfluence(**(vars(influence) | changes))
    return own.score_blocks(blocks.map(moved), FeatureMeans(float(influence.side_weights.sum()), {}))
