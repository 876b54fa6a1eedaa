"""The raw gap between two arms, and each term's part in it at the control arm's least-squares coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...core.deferred import Deferred
from ...core.matrices import Array, dense
from ...core.notices import Log
from ...engine.options import Options
from ...engine.preparation import prepare
from ...engine.stage import Stage
from ...inference.effects import Effects
from ...inference.hats import Hat
from ...inference.scores import ResidualTerm, ScoreBlock, Scores
from ...learners.base import Regression
from ...learners.outcomes.glm import GLM
from ...learners.weights.unweighted import Unweighted
from ...samples.rows import Rows


def gap_by_term(stage: Stage, options: Options, log: Log) -> Effects:
    """'gap', and then (treated mean − control mean)'β over each term's columns, whatever models the ATT has."""
    model = stage.sample.model
    model = replace(model, terms=tuple(replace(term, shared=False) for term in model.terms), outcome_terms=None)
    model = replace(model, fixed_effects=tuple(replace(effect, shared=False) for effect in model.fixed_effects))
    least_squares = replace(options.weights_only(Unweighted()), outcome=GLM(), needs_dummies=True)
    whole = prepare(replace(stage, sample=replace(stage.sample, model=model)), least_squares, Log())[0]
    regression = GLM().fit(whole, log)[0]
    assert regression.equation is not None
    layout = regression.equation.layout
    root = regression.equation.root

    def sums(rows: Rows) -> tuple[Array, Array]:
        by_arm = rows.weight[:, None] * (rows.side[:, None] == np.arange(2))
        return rows.outcome @ by_arm, rows.observed.terms.T @ by_arm

    outcome_means, column_means = (total / whole.weights for total in whole.blocks.sum(sums))
    moments = whole.blocks.sum(
        lambda rows: layout.observed(rows).T @ (rows.weight * (rows.outcome - outcome_means[0]))[rows.of_side(0)]
    )
    written_root = np.column_stack([layout.as_written(column) for column in root.T])
    slopes = written_root @ (root.T @ moments) / whole.total
    labels = list(dict.fromkeys(whole.columns.terms.terms[1:]))  # the fixed effects' too
    membership = np.array(whole.columns.terms.terms)[:, None] == np.array(labels, dtype=str)
    by_term = slopes[:, None] * membership
    means = np.column_stack([outcome_means, column_means.T @ by_term])
    loadings = root @ (written_root.T @ (np.diff(column_means) * membership))
    influence = _Influence(regression, by_term, loadings, means, whole.weights)
    blocks = Deferred.of(whole.blocks.map(influence.of))
    scores = Scores(blocks, rows=whole.count(None), parameters=regression.report.columns + 1)
    return Effects.of(("gap", *labels), means[1] - means[0], scores)


@dataclass(frozen=True)
class _Influence:
    """Each part moves with the arms' means of its index, and with the coefficients through `loadings`."""

    regression: Regression
    by_term: Array
    loadings: Array
    means: Array
    arm_weights: Array

    def of(self, rows: Rows) -> ScoreBlock:
        total = self.arm_weights.sum()
        weight = rows.weight / total
        values = np.column_stack([rows.outcome, dense(rows.observed.terms @ self.by_term)])
        terms = []
        for arm, sign in enumerate((-1, 1)):
            own = rows.of_side(arm)
            ones = np.ones(len(weight[own]))
            size = total / self.arm_weights[arm]
            hat = Hat(ones[:, None], np.array([[np.sqrt(size)]]), weight[own], 1.0)
            mean = ResidualTerm(0, own, hat, sign * size * ones, ones)
            deviations = (values[own] - self.means[arm]).T
            terms += [replace(mean, quantity=place, residual=column) for place, column in enumerate(deviations)]
        equation = self.regression.equation
        assert equation is not None
        controls = rows.of_side(0)
        features = equation.layout.observed(rows)
        hat = Hat(features, equation.root, weight[controls], 1.0)
        residual = (rows.outcome - self.regression.function(rows.observed))[controls]
        for place, loading in enumerate((features @ self.loadings).T, start=1):
            terms.append(ResidualTerm(place, controls, hat, loading, residual, of_weights=False))
        influence = np.zeros(values.shape, order="F")
        for term in terms:
            influence[term.rows, term.quantity] += term.loading * term.residual
        return ScoreBlock(rows.position, weight, influence, rows.cluster, np.zeros_like(influence), terms=tuple(terms))
