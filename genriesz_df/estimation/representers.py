"""Fitting |α|: by a Bregman generator, by a logit propensity, or as a constant."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.blocks import Span
from ..core.errors import GRRError
from ..core.matrices import Array, gram
from ..generators import Loss
from ..generators.losses import Exponential, Logistic, Quadratic
from ..samples.rows import Rows
from ..solvers.linear import inverse_root, solve_definite
from ..solvers.newton import Solution, Unbounded
from ..solvers.problem import Problem
from .gauge import Gauge
from .infeasibility import from_collinearity, from_direction, infeasible
from .layouts import Layout, constant_layout, plain_layout
from .likelihood import Likelihood
from .programs import Program, Report
from .rank import Rank
from .settings import Shrinkage
from .training import Training


@dataclass(frozen=True)
class Propensity:
    """The logit's own estimating equation. Its index is the log odds against the arm, on the rows of `sides`."""

    coefficients: Array
    root: Array
    sides: tuple[int, ...]


@dataclass(frozen=True)
class Equation:
    """What the influence needs of a fitted model. `root` is L with L L' = H⁻¹."""

    layout: Layout
    root: Array
    points: tuple[int, ...] = ()
    link: str = "linear"
    propensity: Propensity | None = None


@dataclass(frozen=True)
class Representer:
    """|α| = scale · loss′(φ'β), with the index held to its side's range in training if the weights could explode."""

    layout: Layout
    loss: Loss
    coefficients: Array
    spans: tuple[Span, ...]  # one, or one for each side where a fit covers several
    report: Report
    equation: Equation | None
    scale: float = 1.0

    def clip(self, index: Array, side: Array | int = 0) -> Array:
        if len(self.spans) == 1:
            return _clipped(self.loss, self.spans[0], index)
        low, high = np.array([(span.low, span.high) for span in self.spans]).T
        return np.clip(index, low[side], high[side])


def _clipped(loss: Loss, span: Span, index: Array) -> Array:
    return index if np.isinf(loss.bounds[0]) else np.clip(index, span.low, span.high)


class Balancing(Program):
    """Generalized Riesz regression: the gradient is the imbalance."""

    @classmethod
    def of(cls, training: Training, layout: Layout, points: tuple[int, ...], loss: Loss) -> Balancing:
        gauge = Gauge() if training.target.arms else Gauge.of(training.demand(layout, points), loss)
        return cls("balancing weights", layout, gauge.loss(loss, training.settings.generator), (points,), gauge=gauge)

    def target(self, training: Training) -> Array:
        return training.demand(self.layout, self.demands[0]) / self.gauge.unit

    def held_out_loss(self, rows: Rows, solution: Solution) -> float:
        layout, beta = self.layout, solution.coefficients
        loss = (
            self.weight(rows)
            @ self.loss.derivatives(_clipped(self.loss, solution.span, layout.observed(rows) @ beta))[0]
        )
        for point in (rows.points[number] for number in self.demands[0]):
            index = _clipped(self.loss, solution.span, layout.features(point.inputs) @ beta)
            loss -= rows.weight @ (rows.share * point.coefficient * layout.sign(point.inputs) * index) / self.gauge.unit
        return float(loss)

    def start(self, problem: Problem, training: Training) -> tuple[Array, float | None]:
        start, (floor, ceiling) = np.zeros(len(problem.target)), self.loss.bounds
        if self.loss.constant_curvature:
            return start, None
        if not training.target.arms:
            return self._start_by_projection(problem, training), None
        intercepts = np.flatnonzero(self.layout.source == 0)
        shares = training.weights / training.total if self.layout.side is None else training.share(self.layout.side)
        means = problem.target[intercepts] / shares
        if not np.all((floor < means) & (means < ceiling)):
            raise infeasible(training, self.layout, [], None, bounded=True)
        start[intercepts] = [self.loss.index_of(mean) for mean in means]
        return start, float(np.sum((means - floor) * shares)) if np.isfinite(floor) else None

    def _start_by_projection(self, problem: Problem, training: Training) -> Array:
        """With no intercept for each sign, the coefficients whose index is nearest to a constant."""
        floor, ceiling = self.loss.bounds
        size = self.gauge.size
        level = self.loss.index_of(0.0 if floor < 0 < ceiling else floor + min(size, (ceiling - floor) / 2))
        sums = problem.blocks.sum(lambda block: block.features.T @ block.weight) * size
        gram = self.gram(training)
        for columns in (np.flatnonzero(self.layout.source == 0), problem.columns):
            start = np.zeros(len(sums))
            start[columns] = level * solve_definite(gram[np.ix_(columns, columns)], sums[columns])
            if np.isfinite(problem.evaluate(start[problem.columns], False).value):
                return start
        raise GRRError(
            "The formula's terms cannot tell the rows of positive sign from those of negative sign, and this "
            "generator needs them to. Add what sign= depends on to the formula, or use generator='ukl' or 'sq'."
        )


def fit_representer(
    training: Training, layout: Layout, points: tuple[int, ...], loss: Loss, bounds: Array | None
) -> Representer:
    """`bounds` holds the imbalance that each column may keep, if `max_smd` was given."""
    if layout.side is not None and layout.side == training.target.population:
        return _constant(training, layout.side, points)
    if training.settings.riesz_method == "logit":
        return _from_logit(training, layout, points)
    program, shrinkage = Balancing.of(training, layout, points, loss), training.settings.riesz
    if bounds is None:
        rank = _identified(program, training, shrinkage)
    else:
        # Two arms that each move toward everyone can end twice their bound apart.
        moves_alone = training.target.population is not None or training.columns.terms.shared[layout.source]
        bounds = bounds[layout.source] * np.where(moves_alone, 1.0, 0.5)
        columns = np.flatnonzero(np.isfinite(bounds) | (layout.source == 0))
        rank = Rank(layout, columns, np.setdiff1d(np.arange(len(bounds)), columns))
    try:
        solution, report = program.solve(training, rank, shrinkage, bounds)
    except Unbounded as failure:
        raise from_direction(rank.layout, training, failure.direction, failure.iterations, loss.bounds[0]) from None
    equation = None if solution.root is None else Equation(rank.layout, solution.root, points)
    coefficients = rank.layout.as_written(solution.coefficients)
    spans = _spans(training, layout, loss, coefficients, solution.span if rank.layout is layout else None)
    return Representer(layout, program.loss, coefficients, spans, report, equation, program.gauge.unit)


def _spans(training: Training, layout: Layout, loss: Loss, coefficients: Array, known: Span | None) -> tuple[Span, ...]:
    if layout.side is not None or np.isinf(loss.bounds[0]) or not training.counts.all():
        return (known or training.blocks.sum(lambda rows: Span.of(layout.observed(rows) @ coefficients)),)
    sides = range(training.target.sides)

    def by_side(rows: Rows) -> tuple[Span, ...]:
        index = layout.observed(rows) @ coefficients
        return tuple(Span.of(index[rows.of_side(side)]) for side in sides)

    return tuple(training.blocks.sum(by_side))


def _identified(program: Program, training: Training, shrinkage: Shrinkage) -> Rank:
    rank = program.rank(training, penalised=shrinkage.lam != 0)
    if rank.unidentified.size:
        raise from_collinearity(program, training, rank.unidentified)
    return rank


def _constant(training: Training, arm: int, points: tuple[int, ...]) -> Representer:
    layout, share = constant_layout(arm), training.share(arm)
    report = Report("balancing weights", training.label(arm), 1, 0.0, 0, 0.0, ())
    equation = Equation(layout, np.array([[share**-0.5]]), points)
    return Representer(layout, Quadratic(), np.array([1 / share]), (Span(),), report, equation)


def fit_logit(training: Training, arm: int, sides: tuple[int, ...], shrinkage: Shrinkage) -> tuple[Solution, Report]:
    """The log odds of being in another of `sides` rather than in `arm`, with coefficients for the columns."""
    layout, solution, report = _logit(training, arm, sides, shrinkage)
    return replace(solution, coefficients=layout.as_written(solution.coefficients), root=None), report


def _logit(
    training: Training, arm: int, sides: tuple[int, ...], shrinkage: Shrinkage
) -> tuple[Layout, Solution, Report]:
    mean = 1 - training.weights[arm] / training.weights[list(sides)].sum()
    program = Likelihood(
        "logit propensity",
        plain_layout(training.columns.terms, None),
        Logistic(),
        ((arm,),),
        lambda rows: (rows.side != arm).astype(float),
        mean,
        None if len(sides) == training.target.sides else sides,
    )
    rank = program.rank(training, penalised=shrinkage.lam != 0)
    solution, report = program.solve(training, rank, shrinkage)
    return rank.layout, solution, replace(report, arm=training.label(arm))


def _from_logit(training: Training, layout: Layout, points: tuple[int, ...]) -> Representer:
    """Inverse propensities, or odds, normalised to the target's total. Each arm gets a binary logit of its own."""
    arm, population, shrinkage = layout.side, training.target.population, training.settings.riesz
    assert arm is not None
    sides = tuple(range(training.target.sides)) if population is None else (arm, population)
    loss = Exponential(1.0 if population is None else 0.0)
    _identified(Balancing("logit propensity", layout, loss, (points,)), training, shrinkage)
    fitted, solution, report = _logit(training, arm, sides, shrinkage)
    layout = replace(fitted, side=arm)
    if solution.escaping[1]:
        raise from_direction(layout, training, solution.coefficients, solution.iterations, 0.0)

    def sums(rows: Rows) -> tuple[float, Span, Array | None]:
        features, weight = layout.observed(rows), rows.weight[rows.of_side(arm)] / training.total
        index = features @ solution.coefficients
        _, slope, curvature = loss.derivatives(index)
        return (
            float(weight @ slope),
            Span.of(index),
            None if solution.root is None else gram(features, weight * curvature),
        )

    mass, span, hessian = training.blocks.sum(sums)
    equation = None
    if solution.root is not None:
        # Leverage is that of the α′-weighted regression on the arm, on the columns that the logit used.
        used = np.flatnonzero(solution.root.any(axis=1))
        ridge = np.where(used > 0, report.lam if shrinkage.order == 2 else 0.0, 0.0)
        inner = inverse_root(hessian[np.ix_(used, used)] / mass + np.diag(ridge))
        root = np.zeros((len(hessian), inner.shape[1]))
        root[used] = inner
        equation = Equation(layout, root, points, propensity=Propensity(solution.coefficients, solution.root, sides))
    return Representer(layout, loss, solution.coefficients, (span,), report, equation, 1 / mass)
