"""Many responses of one least-squares fit, such as a cohort's periods: each estimate and influence is linear in them.

The first response is fitted as any is. Its factorisation gives the others' estimates in one product, and the influence
of any of them, or of any average of them, when that is asked for.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..core.blocks import Blocks, Deferred
from ..core.matrices import Array, Matrix, times
from ..data.samples.rows import Inputs
from ..functionals import Target
from ..inference.effects import Effects, Estimates, InfluenceFunction, LinearInfluence, Names, Part, ScoreBlock, as_keys
from ..inference.projection import PseudoOutcome
from ..learners.base import predict_by
from ..learners.layouts import Layout, OutcomeEquation
from ..learners.training import Training
from ..record.fit import Fit, FormulaCheck, RareEvents
from .estimators import Estimate, Predicted, from_means, weight_sums, weighted_alpha, weighted_sum
from .fits import predictions_of
from .folds import Nuisances
from .influence import FeatureMeans, FittedPseudoOutcome, Influence
from .scoring import Scorer
from .stage import Options, Stage

FAR = 100  # times an outcome's range


def may_be_linear(stage: Stage, whole: Training, options: Options) -> bool:
    """Whether every response gets the same least-squares model, or none, beside weights that have equations."""
    learners = [response.model(options.outcome) for response in stage.responses]
    first = learners[0]
    return (
        all(learner is first for learner in learners)
        and (first is None or first.is_least_squares)
        and options.uses_formula_columns
        and options.riesz.weighs
        and options.riesz.additive_scores
        and not (options.riesz.is_flexible or options.riesz.extrapolates or options.overlap == "extrapolate")
        and not (whole.blocks.lazy or whole.target.unobserved)
    )


@dataclass(frozen=True, eq=False)
class LinearFit:
    """`blocks` hold all the responses. The `estimates`, `centres` and each layout's `coefficients` have a row for each.

    `firsts` holds each estimator's influence and scores on the first response, which the others' are made like.
    """

    blocks: Blocks[Predicted]
    target: Target
    layouts: tuple[Layout, ...]
    centres: Array
    coefficients: tuple[Array, ...]
    estimates: dict[str, Estimate]
    firsts: dict[str, tuple[Influence, InfluenceFunction]]
    feature_means: FeatureMeans
    rare_events: tuple[Array | None, ...]

    @classmethod
    def of(cls, nuisances: Nuisances, scorer: Scorer, first: dict[str, Effects]) -> LinearFit:
        """`first` has the effects of the first response, which alone the `nuisances` have a model of."""
        blocks, whole = nuisances.blocks, scorer.whole
        target, total = whole.target, whole.total
        equations = [own.equation for own in nuisances.regressions[0] if own.equation is not None]
        # An outcome far from zero would lose its digits in the products.
        some = blocks.collect()[0].rows.responses[:20]
        centres = some[0] * (np.abs(some[0]) > FAR * np.ptp(some, axis=0))
        centred = [own.rows.responses - centres if centres.any() else own.rows.responses for own in blocks.collect()]
        pairs = Blocks(zip(blocks.collect(), centred), blocks.jobs)
        coefficients = tuple(_least_squares(pairs, equation, total) for equation in equations)
        layouts = tuple(equation.layout for equation in equations)

        sums = pairs.sum(lambda pair: _weighted_sums(*pair, target, layouts, coefficients))
        of_centred, of_fitted, of_one, asked_of_one, curvature, moves = (part / total for part in sums)
        plug_in = np.outer(centres, asked_of_one)
        for place, quantity in enumerate(scorer.quantities if layouts else ()):
            own = place % len(layouts)
            plug_in[:, place] += coefficients[own] @ scorer.means.target_moments(blocks, layouts[own], quantity.points)
        of_outcome = of_centred + np.outer(centres, of_one)
        found = from_means(target, plug_in, of_outcome, of_centred - of_fitted, curvature, moves)

        estimates = {one.estimator.name: one for one in found if one.estimator.name in first}
        firsts = {
            name: (scorer.influence(0, estimates[name]), (effects.loadings or ())[0].source)
            for name, effects in first.items()
        }
        rare_events = tuple(map(scorer.variance_for_rare_events, range(len(centres))))
        return cls(blocks, target, layouts, centres, coefficients, estimates, firsts, scorer.means, rare_events)

    def predicted(self, response: int | Array) -> Blocks[Predicted]:
        """The blocks of one response, by its place; or of a combination, by its weights."""
        return self.blocks.deferred_map(partial(LinearFit._predicted, self, response))

    def scores(self, estimator: str, response: int | Array) -> InfluenceFunction:
        first = self.firsts[estimator][1]
        return InfluenceFunction(
            Deferred(partial(LinearFit._score_blocks, self, estimator, response)),
            first.rows,
            first.parameters,
            strata=first.strata,
            level_inflation=first.level_inflation,
            signal=partial(LinearFit._signal, self, estimator, response),
            donors=first.donors,
            rare_events=None if isinstance(response, np.ndarray) else self.rare_events[response],
            weighted_like=first,
        )

    def _score_blocks(self, estimator: str, response: int | Array) -> Blocks[ScoreBlock]:
        blocks = self.predicted(response)
        if isinstance(response, np.ndarray):  # which reads every response, and so is made only once
            blocks = self.blocks.map(partial(self._predicted, response))
        return self._influence(estimator, response).score_blocks(blocks, self.feature_means)

    def _signal(
        self, estimator: str, response: int | Array, source: InfluenceFunction, loading: Array
    ) -> PseudoOutcome:
        return FittedPseudoOutcome(self._influence(estimator, response), self.predicted(response), source, loading)

    def _influence(self, name: str, response: int | Array) -> Influence:
        every = self.estimates[name]
        estimator = every.estimator
        if estimator.epsilon is not None:
            estimator = replace(estimator, epsilon=_of(response, estimator.epsilon))
        estimate = Estimate(estimator, _of(response, every.values), _of(response, every.plug_in))
        return replace(self.firsts[name][0], estimate=estimate)

    def _predicted(self, response: int | Array, block: Predicted) -> Predicted:
        rows = replace(block.rows, responses=_of(response, block.rows.responses.T)[:, None])
        centre = float(_of(response, self.centres))
        functions = [
            (layout.side, partial(_index, layout, centre, _of(response, own)))
            for layout, own in zip(self.layouts, self.coefficients)
        ]
        return replace(block, rows=rows, predictions=(predict_by(functions, rows),))


@dataclass(frozen=True, eq=False)
class LinearResponses:
    """Each response's scores are made once, since a covariance knows a source by its identity."""

    fit: LinearFit
    rare_events: tuple[tuple[RareEvents, ...], ...]
    checks: tuple[Callable[[Blocks[Predicted]], FormulaCheck] | None, ...]
    _made: dict[tuple[str, int], InfluenceFunction] = field(default_factory=dict)

    def contrasts(self, places: Sequence[int], names: Names, contrasts: Array) -> Estimates:
        """The `contrasts` of the quantities, for each of the responses at `places` in turn."""
        keys = as_keys(names)
        effects = np.arange(len(keys))
        loading: Matrix = contrasts.T
        if len(places) > 1:
            shape = (len(self.fit.centres) * contrasts.shape[1], len(effects))
            place, effect, quantity = np.indices((len(places), *contrasts.shape)).reshape(3, -1)
            entries = (np.asarray(places)[place] * contrasts.shape[1] + quantity, place * len(contrasts) + effect)
            loading = sparse.csr_matrix((contrasts[effect, quantity], entries), shape)

        def of(name: str) -> Effects:
            source = self._scores_of_all(name) if len(places) > 1 else self.scores(name, places[0])
            values = self.fit.estimates[name].values[list(places)] @ contrasts.T
            return Effects(keys, values.ravel(), (Part(source, effects, loading),))

        return Estimates({name: (of(name),) for name in self.fit.estimates})

    def own_fit(self, shared: Fit, place: int, **names: Any) -> Fit:
        predicted, check = self.fit.predicted(place), self.checks[place]
        predictions, rmse = predictions_of(predicted, shared.target, shared.columns.before.weight)
        scores = self.scores("ARW" if "ARW" in self.fit.estimates else "RW", place)
        names.update(predictions=predictions, outcome_rmse=rmse, scores=scores, rare_events=self.rare_events[place])
        names["missed"] = check and check(predicted)
        return Fit(**vars(shared) | names)

    def scores(self, estimator: str, place: int) -> InfluenceFunction:
        if (estimator, place) not in self._made:
            self._made[estimator, place] = self.fit.scores(estimator, place)
        return self._made[estimator, place]

    def _scores_of_all(self, estimator: str) -> LinearInfluence:
        rare_events = None
        if given := [own for own in self.fit.rare_events if own is not None]:
            rare_events = np.concatenate([0 * given[0] if own is None else own for own in self.fit.rare_events])
        return LinearInfluence(
            **vars(replace(self.scores(estimator, 0), rare_events=rare_events)),
            responses=len(self.fit.centres),
            of_response=partial(self.scores, estimator),
            of_combination=partial(self.fit.scores, estimator),
        )


def _of(response: int | Array, by_response: Array) -> Array:
    return response @ by_response if isinstance(response, np.ndarray) else by_response[response]


def _index(layout: Layout, centre: float, coefficients: Array, inputs: Inputs) -> Array:
    return centre + times(layout.features(inputs), coefficients)


def _least_squares(pairs: Blocks[tuple[Predicted, Array]], equation: OutcomeEquation, total: float) -> Array:
    """A second step, on the residuals, recovers the digits that the normal equations lose."""
    layout, root = equation.layout, equation.root

    def step(so_far: Array | None) -> Array:
        def moments(pair: tuple[Predicted, Array]) -> Array:
            rows = pair[0].rows
            own = rows.of_side(layout.side)
            features, values = layout.observed(rows), pair[1][own]
            if so_far is not None:
                values = values - features @ so_far
            if isinstance(features, np.ndarray) and features.shape[1] < values.shape[1]:
                return (features.T * rows.weight[own]) @ values
            return features.T @ (rows.weight[own, None] * values)

        return np.asarray(root @ (root.T @ pairs.sum(moments))) / total

    coefficients = step(None)
    return (coefficients if layout.width == 1 else coefficients + step(coefficients)).T


def _weighted_sums(
    block: Predicted, centred: Array, target: Target, layouts: tuple[Layout, ...], coefficients: tuple[Array, ...]
) -> tuple[Array, ...]:
    """Of α times the responses, their fits and 1, by side; of m(W, 1); and those that TMLE needs."""
    rows = block.rows
    alpha = weighted_alpha(block, target)
    of_centred, of_fitted = np.zeros((2, centred.shape[1], target.sides))
    of_one = np.zeros(target.sides)
    for side in range(target.sides):
        own = rows.of_side(side)
        of_centred[:, side], of_one[side] = alpha[own] @ centred[own], alpha[own].sum()
        if layouts:
            layout = layouts[side % len(layouts)]
            features = layout.observed(rows)[own if layout.side is None else slice(None)]
            of_fitted[:, side] = coefficients[side % len(layouts)] @ (features.T @ alpha[own])
    ones = np.broadcast_to(1.0, len(rows))
    asked = np.array([weighted_sum(rows.weight * rows.target_weight, point.coefficient, ones) for point in rows.points])
    shared = weight_sums(block, target)
    return (
        of_centred,
        of_fitted,
        of_one,
        asked if target.arms else asked.sum(keepdims=True),
        shared.curvature,
        shared.moves,
    )
