"""Fitting γ: a linear, logit or Poisson regression, or any scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.blocks import Span
from ..core.errors import ConvergenceError, DataError, listed
from ..core.limits import check_memory
from ..core.matrices import Array, dense, vstack
from ..generators import Loss
from ..generators.losses import Exponential, Logistic, Quadratic
from ..notices.log import Log
from ..samples.rows import Inputs, Rows
from ..scikit import fit_predictor, is_classifier
from ..solvers.newton import Unbounded
from .auto import AutoRegressor, Cases
from .infeasibility import terms_along
from .layouts import Layout
from .likelihood import Likelihood
from .programs import Report
from .representers import Equation
from .training import Training


@dataclass(frozen=True)
class Link:
    loss: Loss
    derivative: Callable[[Array], Array | float]  # dγ/dv, from γ
    centres: bool  # whether a shift of the outcome is a shift of the index
    scales: bool


LINKS = {
    "linear": Link(Quadratic(), lambda mean: 1.0, centres=True, scales=True),
    "logit": Link(Logistic(), lambda mean: mean * (1 - mean), centres=False, scales=False),
    "poisson": Link(Exponential(), lambda mean: mean, centres=False, scales=True),
}


@dataclass(frozen=True)
class Regression:
    """`predict` gives γ for all the rows of some inputs; it holds for the rows of `side`, or for all."""

    side: int | None
    predict: Callable[[Inputs], Array]
    report: Report
    equation: Equation | None = None


def check_outcome_range(model: Any, label: str, span: Span, non_binary: int) -> None:
    low, high = LINKS[model].loss.bounds if isinstance(model, str) else (-np.inf, np.inf)
    if span.low < low or span.high > high:
        raise DataError(
            f"outcome_model={model!r} needs an outcome {'from 0 to 1' if high == 1 else 'of at least 0'}, and {label} "
            f"runs from {span.low:g} to {span.high:g}. Use outcome_model='linear', or recode it."
        )
    if non_binary and is_classifier(model):
        raise DataError(
            f"outcome_model= is a classifier, which needs an outcome of 0 and 1, and {label} has other values on "
            f"{non_binary:,} rows. Use the matching regressor."
        )


def fit_outcome(training: Training, layout: Layout, demands: tuple[tuple[int, ...], ...], log: Log) -> Regression:
    model = training.settings.outcome_model
    if isinstance(model, str):
        return fit_glm(training, layout, demands, model, log)
    return fit_learner(training, layout, model, log)


def _location(training: Training, side: int | None) -> tuple[float, float, Span]:
    """The outcome's mean, half its range, and its range on one side."""

    def sums(rows: Rows) -> tuple[float, Span]:
        own = rows.of_side(side)
        return float(rows.weight[own] @ rows.outcome[own]), Span.of(rows.outcome[own])

    total, span = training.blocks.sum(sums)
    mean = total / (training.share(side) * training.total) if span.high > span.low else span.low
    return mean, (span.high - span.low) / 2, span


def fit_glm(
    training: Training, layout: Layout, demands: tuple[tuple[int, ...], ...], name: str, log: Log
) -> Regression:
    side, shrinkage = layout.side, training.settings.outcome
    mean, spread, _ = _location(training, side)
    name = name if spread else "linear"  # a constant outcome may sit on the edge of another link's range
    link = LINKS[name]
    centre = mean if link.centres else 0.0
    if link.centres and spread and shrinkage.lam != 0:
        squares = training.blocks.sum(lambda rows: (rows.weight * (rows.outcome - mean) ** 2)[rows.of_side(side)].sum())
        spread = np.sqrt(squares / (training.share(side) * training.total))
    scale = ((spread or 1.0) if link.centres else mean) if link.scales else 1.0
    program = Likelihood(
        "outcome model",
        layout,
        link.loss,
        demands,
        lambda rows: (rows.outcome - centre) / scale,
        (mean - centre) / scale,
    )
    rank = program.rank(training, penalised=shrinkage.lam != 0)
    where = "" if side is None else f" of {training.label(side)}"
    if rank.unidentified.size:
        terms = terms_along(training, layout, np.abs(rank.unidentified).max(axis=1))
        log.warn(
            f"The outcome model{where} cannot estimate all of {listed(terms, quote=False) or 'the treatment'}: some "
            "values that it must predict for never occur in its rows. Those columns were given no effect; "
            "outcome_lam= shrinks them instead."
        )
    try:
        solution, report = program.solve(training, rank, shrinkage)
    except Unbounded:
        raise ConvergenceError(
            f"The outcome model{where} has no optimum. Set outcome_lam=, or use fewer terms."
        ) from None
    if any(solution.escaping) and not link.centres and not (side is not None and side == training.target.population):
        log.warn(
            f"The {name} outcome model{where} predicts some rows perfectly (separation), so it extrapolates poorly. "
            "Prefer outcome_model='linear', or set outcome_lam=."
        )

    def predict(inputs: Inputs) -> Array:
        return centre + scale * link.loss.slope(rank.layout.features(inputs) @ solution.coefficients)

    equation = None
    if solution.root is not None:
        equation = Equation(rank.layout, solution.root if link.centres else solution.root / np.sqrt(scale), link=name)
    return Regression(side, predict, report, equation)


def learner_arguments(training: Training, with_arms: bool) -> Callable[[Inputs], Array]:
    """A learner's X: the treatment first, unless it is fitted within an arm, then the columns in their own units."""
    covariates = np.flatnonzero(~training.columns.outcome_terms.reference)[1:]
    arms = np.arange(1, len(training.target.arms))

    def arguments(inputs: Inputs) -> Array:
        columns = dense(inputs.outcome_terms[:, covariates])
        if with_arms and len(arms):
            return np.hstack([np.broadcast_to(inputs.side, len(columns))[:, None] == arms, columns])
        return columns

    return arguments


def _in_order(training: Training, side: int | None, arrays: Callable[[Rows], tuple[Array, ...]]) -> list[Array]:
    """Some arrays of one side's rows, in the data's order, so that block size never matters."""
    width = len(training.columns.outcome_terms.names)
    check_memory(2 * training.count(side) * width, width, "among those that the learner gets as one dense array")
    blocks = training.blocks.collect()
    order = np.argsort(np.concatenate([rows.position[rows.of_side(side)] for rows in blocks]))
    parts = [[array[rows.of_side(side)] for array in arrays(rows)] for rows in blocks]
    return [vstack(versions)[order] for versions in zip(*parts)]


def fit_stack(training: Training, model: AutoRegressor) -> Regression:
    """One fit for all arms."""
    arguments, arms = learner_arguments(training, with_arms=False), max(1, len(training.target.arms))
    columns, outcome, weight, side = _in_order(
        training, None, lambda rows: (arguments(rows.observed), rows.outcome, rows.weight, rows.side)
    )
    is_clustered = training.blocks.collect()[0].cluster is not None
    cluster = _in_order(training, None, lambda rows: (np.asarray(rows.cluster),))[0] if is_clustered else None

    def arm_of(side: Array | int, rows: int) -> Array:
        return np.broadcast_to(side if arms > 1 else 0, rows).astype(np.intp)

    predictor = model.fit(Cases(columns, outcome, weight, arm_of(side, len(side)), arms), cluster, training.seed)
    report = Report("outcome model", training.label(None), columns.shape[1], np.nan, 0, 0.0, ())
    return Regression(
        None, lambda inputs: predictor(arguments(inputs), arm_of(inputs.side, inputs.terms.shape[0])), report
    )


def fit_learner(training: Training, layout: Layout, model: Any, log: Log) -> Regression:
    side, arguments = layout.side, learner_arguments(training, with_arms=layout.side is None)
    columns, outcome, weight = _in_order(
        training, side, lambda rows: (arguments(rows.observed), rows.outcome, rows.weight)
    )
    report = Report("outcome model", training.label(side), columns.shape[1], np.nan, 0, 0.0, ())
    if not columns.shape[1] or not np.ptp(outcome):
        mean = _location(training, side)[0]
        return Regression(side, lambda inputs: np.full(inputs.terms.shape[0], mean), report)
    predictor = fit_predictor(model, columns, outcome, weight, training.seed, log)
    return Regression(side, lambda inputs: predictor(arguments(inputs)), report)
