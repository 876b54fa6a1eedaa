"""The influence of the mean of Y(1, M(0)): by the chain rule, a sum of the influences of its two stages."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...core.blocks import Blocks
from ...core.deferred import Deferred
from ...core.matrices import Array
from ...engine.estimators import RW, Estimate, estimates
from ...engine.influence import FeatureMeans, Influence
from ...engine.options import Options
from ...engine.orthogonal import OrthogonalScore
from ...engine.predicted import Predicted
from ...engine.scoring import counts_models_as_fixed
from ...functionals import Quantity
from ...inference.effects import Effects, Part
from ...inference.scores import ScoreBlock, Scores
from ...learners.training import Training
from .nested_models import CONTROL, TREATED, Fitted, by_position, tilts


def with_rows(blocks: Blocks[Predicted], **fields: Array) -> Blocks[Predicted]:
    """Some fields of the rows replaced, from arrays by position."""

    def changed(block: Predicted) -> Predicted:
        own: dict[str, Any] = {name: values[block.rows.position] for name, values in fields.items()}
        return replace(block, rows=replace(block.rows, **own))

    return blocks.map(changed)


@dataclass(frozen=True)
class NestedEstimate:
    """One estimator. The `outer` stage's response is the `inner` stage's μ."""

    outer: Fitted
    inner: Fitted
    of_outer: Estimate
    of_inner: Estimate
    whole: Training
    options: Options
    size: int

    def effects(self) -> Effects:
        correction = self.of_inner.values[TREATED] - self.of_inner.plug_in[TREATED]
        value = np.array([self.of_outer.values[CONTROL] + correction])
        estimator = self.of_inner.estimator
        if not counts_models_as_fixed(self.options):
            sources = self._as_computed()
        elif estimator.uses_alpha and estimator.uses_gamma:
            sources = self._orthogonal()
        else:
            return Effects(("nested",), value, None)
        of_weights = [report.columns for report in self.outer.reports if not report.is_outcome_model]
        parameters = 2 * float(np.mean(of_weights or [0]))  # the total effect's, so that HC1 scales all parts alike
        scores = [Scores(Deferred.of(blocks), self.whole.count(None), parameters) for blocks in sources]
        return Effects(("nested",), value, tuple(Part(own, np.zeros(1, np.intp), np.ones((1, 1))) for own in scores))

    def _orthogonal(self) -> list[Blocks[ScoreBlock]]:
        def scored(fitted: Fitted, estimate: Estimate, arm: int) -> Blocks[ScoreBlock]:
            score = OrthogonalScore(
                _of_arm(estimate, arm), self.whole.target, (Quantity((arm,), arm),), self.whole.total
            )
            return score.score_blocks(fitted.blocks)

        inner = scored(self.inner, self.of_inner, TREATED)
        return [_held(scored(self.outer, self.of_outer, CONTROL)), _residuals_alone(inner, with_weights=True)]

    def _as_computed(self) -> list[Blocks[ScoreBlock]]:
        """The outer stage with μ fixed; the inner stage's residuals; and the outer weights' pull on the inner ones."""
        uses_alpha = self.of_inner.estimator.uses_alpha
        outer = _held(self._influence(self.outer, self.of_outer, CONTROL))
        # μ counts at each row as much as the outer estimate loads on its response there.
        share = np.zeros(self.size)
        if uses_alpha:
            share += by_position(
                self.outer.blocks, self.size, lambda own: own.weights.omega * (own.rows.side == CONTROL)
            )
        for block in outer.collect():
            for term in block.terms:
                if not term.of_weights:
                    share[block.position[term.rows]] += term.loading
        inner = replace(self.inner, blocks=with_rows(self.inner.blocks, share=share))
        residuals = self._influence(inner, self.of_inner, TREATED)
        sources = [outer, _residuals_alone(residuals, with_weights=not tilts(self.options))]
        return sources + self._through_outer_weights() if uses_alpha else sources

    def _through_outer_weights(self) -> list[Blocks[ScoreBlock]]:
        """The controls' weights set the inner weights' target, and the treated arm's are their base.

        Each acts as a weighted mean does: of the fit φ'c of the residuals, and of what that leaves of them.
        """
        assert self.inner.representer is not None
        equation = self.inner.representer.equations[TREATED]
        estimator = self.of_inner.estimator

        def residual(block: Predicted) -> Array:
            return block.rows.outcome - estimator.gamma(block, self.whole.target)

        def moments(block: Predicted) -> Array:
            assert block.weights.slope is not None
            own = block.rows.of_side(TREATED)
            arrays = (block.weights.omega, block.weights.slope, residual(block))
            return equation.moments(block.rows, *(array[own] for array in arrays))

        sums = self.inner.blocks.sum(moments)
        c = equation.correction(sums, self.whole.total, lambda: np.zeros(len(sums))).coefficients
        omega = by_position(self.outer.blocks, self.size, lambda block: block.weights.omega)

        def response(block: Predicted) -> Array:
            explained = equation.layout.features(block.rows.observed) @ c
            base = omega[block.rows.position]
            tilt = np.divide(block.weights.omega, base, out=np.zeros(len(base)), where=base > 0)
            return np.where(block.rows.side == CONTROL, explained, tilt * (residual(block) - explained))

        blocks = with_rows(self.outer.blocks, responses=by_position(self.inner.blocks, self.size, response)[:, None])
        found = estimates(blocks, self.whole.target, self.whole.total, bernoulli=False)
        weighted = next(estimate for estimate in found if estimate.estimator is RW)
        outer = replace(self.outer, blocks=blocks)
        sources = [_held(self._influence(outer, weighted, CONTROL))]
        if tilts(self.options):  # these residuals have the inner stage's leverage
            sources.append(self._influence(outer, weighted, TREATED).map(lambda block: replace(block, terms=())))
        return sources

    def _influence(self, fitted: Fitted, estimate: Estimate, arm: int) -> Blocks[ScoreBlock]:
        """Of one arm's mean. A model has an equation for each arm, or one for both."""
        assert fitted.representer is not None
        of_weights = fitted.representer.equations
        of_outcome = tuple(own.equation for own in fitted.regressions if own.equation is not None)
        influence = Influence(
            estimate=_of_arm(estimate, arm),
            target=self.whole.target,
            quantities=(Quantity((arm,), arm),),
            side_weights=self.whole.weights,
            weight_equations=of_weights[-1:] if arm else of_weights[:1],
            outcome_equations=of_outcome[-1:] if arm else of_outcome[:1],
        )
        blocks = fitted.blocks.map(lambda block: replace(block, memos=({},)))
        return influence.score_blocks(blocks, FeatureMeans(self.whole.total, {}))


def _of_arm(estimate: Estimate, arm: int) -> Estimate:
    return replace(estimate, values=estimate.values[[arm]], plug_in=estimate.plug_in[[arm]])


def _held(blocks: Blocks[ScoreBlock]) -> Blocks[ScoreBlock]:
    return Blocks(blocks.collect(), blocks.jobs)


def _residuals_alone(blocks: Blocks[ScoreBlock], with_weights: bool) -> Blocks[ScoreBlock]:
    """Without the plug-in part, which the outer stage has. A term that is counted elsewhere keeps its leverage here."""

    def summed(block: ScoreBlock) -> ScoreBlock:
        influence = np.zeros_like(block.influence)
        for term in block.terms:
            if with_weights or not term.of_weights:
                influence[term.rows, 0] += term.loading * term.residual
        return replace(block, influence=influence, plug_in=np.zeros_like(influence), target_share=1.0, recentring=None)

    uncentred = blocks.map(summed)
    mean = uncentred.sum(lambda block: block.weight @ block.influence)
    return uncentred.map(partial(_less, mean))


def _less(mean: Array, block: ScoreBlock) -> ScoreBlock:
    return replace(block, influence=block.influence - mean)
