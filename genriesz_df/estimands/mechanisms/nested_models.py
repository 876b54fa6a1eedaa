"""The four models behind the mean of Y(1, M(0)), each fitted on the same training rows.

The outer stage has the covariates: the ATE's weights, and ν, the controls' regression of μ. The inner stage adds the
mediators: μ, the treated arm's regression of the outcome, and weights that match that arm to the weighted controls.
The stages cut their rows into different blocks, so what passes between them is an array by position.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ... import messages
from ...core.blocks import Blocks
from ...core.errors import listed
from ...core.matrices import Array
from ...core.notices import Log
from ...engine.options import Options
from ...engine.predicted import Predicted, normalised
from ...engine.ways_out import NoOverlap
from ...generators import SQ
from ...learners.base import Regression, Representer, Weights, predict
from ...learners.features import learn_features
from ...learners.infeasibility import Infeasible
from ...learners.training import Training
from ...record.fit import ModelReport
from ...samples.folds import split_at
from ...samples.rows import Rows

CONTROL = 0
TREATED = 1


@dataclass(frozen=True)
class Fitted:
    """One stage's models, and its rows with their predictions. Across folds, only the `reports` are kept."""

    blocks: Blocks[Predicted]
    reports: tuple[ModelReport, ...]
    representer: Representer | None = None
    regressions: tuple[Regression, ...] = ()


@dataclass(frozen=True)
class _Part:
    """A stage's training rows, and the rows to predict, with the features that the former gave."""

    training: Training
    test: Blocks[Rows]
    features: Callable[[Rows], Rows]

    @classmethod
    def of(cls, whole: Training, options: Options, fold: int | None, seed: int) -> _Part:
        if options.uses_formula_columns:
            return cls(whole, whole.blocks, lambda rows: rows)
        train, test = (whole.blocks, whole.blocks) if fold is None else split_at(whole.blocks, fold)
        features = learn_features(train, whole.columns, whole.target, whole.uses, seed)
        return cls(whole.on(train.map(features), features.columns, seed), test, features)

    def fitted(
        self, representer: Representer, regressions: tuple[Regression, ...], weigh: Callable[[Rows], Weights]
    ) -> Fitted:
        def predicted(rows: Rows) -> Predicted:
            featured = self.features(rows)
            return Predicted(
                rows=featured if self.training.needs_equations else rows,
                columns=rows.observed.terms,
                weights=weigh(featured),
                predictions=(predict(regressions, featured),),
                memos=tuple({} for _ in representer.equations),
            )

        reports = (*representer.reports, *(regression.report for regression in regressions))
        return Fitted(self.test.map(predicted), reports, representer, regressions)


def tilts(options: Options) -> bool:
    """Whether the inner weights multiply the treated arm's outer ones, which linear weights' signs rule out.

    They then have only the mediators to move, and are right for a logit propensity with a normal mediator.
    """
    return not isinstance(options["generator"], SQ)


def by_position(blocks: Blocks[Any], size: int, values: Callable[[Any], Array]) -> Array:
    found = np.zeros(size)
    for block in blocks.collect():
        found[(block.rows if isinstance(block, Predicted) else block).position] = values(block)
    return found


def fit_both(
    wholes: tuple[Training, Training], options: Options, size: int, log: Log, fold: int | None, seed: int
) -> tuple[Fitted, Fitted]:
    """The outer and the inner stage on the rows of `fold`, from models that saw none of them; or on all the rows."""
    outer, inner = (_Part.of(whole, options, fold, seed) for whole in wholes)
    learner = options.outcome
    of_mu = Log()
    mu = () if learner is None else learner.fit(inner.training, of_mu)
    # μ is the treated arm's alone. The controls' own fit may lack values of a mediator, as of take-up, at no cost.
    control = inner.training.label(CONTROL)
    log.extend(one for one in of_mu.notices if not (one.is_a(messages.unidentified_outcome) and one["arm"] == control))
    imputed = by_position(inner.training.blocks, size, lambda rows: predict(mu, rows).gamma_at[TREATED])
    of_imputed = outer.training.blocks.map(lambda rows: replace(rows, responses=imputed[rows.position, None]))
    nu = () if learner is None else learner.fit(replace(outer.training, blocks=of_imputed), log)

    first = options.riesz.fit(outer.training)
    held_out = outer.fitted(first, nu, first.predict)
    omega = by_position(outer.training.blocks, size, lambda rows: first.predict(rows).omega)
    second = _inner_weights(inner.training, omega, options)
    omega = by_position(held_out.blocks, size, lambda block: block.weights.omega)
    base = np.ones(size)
    if tilts(options):
        base = by_position(held_out.blocks, size, lambda block: _base(block.weights.omega_at[TREATED]))

    def weigh(rows: Rows) -> Weights:
        own = second.predict(rows)
        factor = base[rows.position]
        return Weights(
            omega=np.where(rows.side == TREATED, factor * own.omega, omega[rows.position]),
            omega_at=(omega[rows.position], factor * own.omega_at[TREATED]),
            slope=None if own.slope is None else factor * own.slope,
            clipped=own.clipped,
        )

    options.progress.advance()
    return held_out, inner.fitted(second, mu, weigh)


def _base(omega: Array) -> Array:
    """Each arm is half of the reweighted population."""
    return np.maximum(omega, 0) / 2


def _inner_weights(training: Training, omega: Array, options: Options) -> Representer:
    """The ATC's weights, with the controls' outer weights as their shares in the target."""
    control_factor = 0.5 / training.share(CONTROL) if tilts(options) else 1.0

    def reweighted(rows: Rows) -> Rows:
        own = omega[rows.position]
        is_control = rows.side == CONTROL
        factor = np.where(is_control, control_factor, _base(own) if tilts(options) else 1.0)
        return replace(rows, weight=rows.weight * factor, share=is_control * own / control_factor)

    training = replace(training, target=replace(training.target, population=CONTROL))
    try:
        return options.riesz.fit(training.on(training.blocks.map(reweighted)))
    except Infeasible as failure:
        control, treated = training.target.arms
        cause = (
            f"The mediators do not overlap: no weights on the rows with {treated} can match those with {control} on "
            f"{listed(failure.terms, most=8, quote=False) or 'them'}."
        )
        ways = ["fewer or coarser mediators and terms.", "riesz_lam='cv', which balances approximately."]
        raise NoOverlap(cause, lambda: ways, failure.terms) from None


def joined(folds: list[Fitted], whole: Training) -> Fitted:
    blocks = Blocks([block for fold in folds for block in fold.blocks.collect()], whole.blocks.jobs)
    return Fitted(normalised(blocks, whole.target), sum((fold.reports for fold in folds), ()))
