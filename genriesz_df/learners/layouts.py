"""How a model's features are made of the columns, and the estimating equations on those features."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.matrices import Array, Matrix, WithLevels, column_sums, dense, hstack, scale_rows, times
from ..data.formula.encoding import ColumnInfo
from ..data.samples.rows import Inputs, Point, Rows
from ..functionals import Target
from ..generators.builtin import expit

# How a model's features are made of the columns: for one arm, for all arms at once, or times a treatment.


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns as they are, on the rows of one `side` or of all.

    `source` is the column behind each feature. Those made of column 0 are intercepts, and go unpenalised.
    The features in `replaced` are nearly collinear with others, and give way to `combinations` that are not.

    The features end in a column for each of the `levels` of an absorbed factor, whose entries are `level_scale` in
    size. With `level_means`, the others are first taken within those levels, plus one.
    """

    for_outcome: bool
    side: int | None
    source: Array
    replaced: Array | None = field(default=None, kw_only=True)
    combinations: Matrix | None = field(default=None, kw_only=True)
    levels: int = field(default=0, kw_only=True)
    level_scale: float = field(default=1.0, kw_only=True)
    level_means: Matrix | None = field(default=None, kw_only=True)

    @property
    def width(self) -> int:
        return len(self.source) + self.levels

    @property
    def is_plain(self) -> bool:
        """Whether the features are the columns themselves."""
        return type(self) is Layout and self.replaced is None and not self.levels

    def columns(self, inputs: Inputs) -> Matrix:
        return inputs.outcome_terms if self.for_outcome else inputs.terms

    def written(self, inputs: Inputs) -> Matrix:
        """The features before any is replaced."""
        return self.columns(inputs)

    def features(self, inputs: Inputs) -> Matrix:
        others = self.written(inputs)
        if not self.levels and self.level_means is None:
            return self._with_combinations(others)
        assert inputs.level is not None
        sign = np.broadcast_to(self.level_sign(inputs), len(inputs.level))
        features = WithLevels(others, inputs.level, self.level_scale * sign, self.levels)
        if self.level_means is not None:
            within = dense(features.less_means(self.level_means)) + sign[:, None]
            within[:, 0] = sign
            others = within
        others = self._with_combinations(others)
        return replace(features, others=others) if self.levels else others

    def level_sign(self, inputs: Inputs) -> Array | float:
        return self.sign(inputs)

    def onto_levels(self, coefficients: Array) -> Array:
        """The coefficients that give the same index with the levels in place of the first intercept."""
        moved = coefficients.copy()
        moved[len(self.source) :] += coefficients[0] / self.level_scale
        moved[0] = 0
        return moved

    def _with_combinations(self, written: Matrix) -> Matrix:
        if self.replaced is None:
            return written
        combined = written @ self.combinations
        if isinstance(written, np.ndarray):
            features = written.copy(order="K")
            features[:, self.replaced] = combined
            return features
        order = np.arange(len(self.source))
        order[self.replaced] = len(order) + np.arange(len(self.replaced))
        return hstack([written, combined])[:, order]

    def as_written(self, coefficients: Array) -> Array:
        """The coefficients that give the same index with no feature replaced."""
        if self.replaced is None:
            return coefficients
        others = coefficients.copy()
        others[self.replaced] = 0
        return others + self.combinations @ coefficients[self.replaced]

    def observed(self, rows: Rows) -> Matrix:
        if self.side is None:
            return self.features(rows.observed)
        return self.features(rows.observed.of_rows(rows.of_side(self.side)))

    def stays_put(self, rows: Rows, point: Point) -> bool:
        """Whether an arm's own rows have their observed features at that arm's point."""
        return self.side is not None and self.columns(point.inputs) is self.columns(rows.observed)

    def sign(self, inputs: Inputs) -> Array | float:
        """The sign of α that is folded into the features, so that every solve is for |α|."""
        return 1.0

    def at_points(self, rows: Rows, points: tuple[int, ...], coefficients: Array) -> Array:
        """m(W, φ'coefficients) for each row, for one vector of coefficients or several."""
        total: Array | float = 0.0
        for point in (rows.points[number] for number in points):
            loading = rows.target_weight * point.coefficient * self.sign(point.inputs)
            total = total + times(self.features(point.inputs), coefficients).T * loading
        return np.asarray(total).T

    def target_moments(self, rows: Rows, points: tuple[int, ...]) -> Array:
        """Σ weight · m(W, φ): what the weighted features must add up to."""
        total = np.zeros(self.width)
        for point in (rows.points[number] for number in points):
            loading = rows.weight * (rows.target_weight * point.coefficient * self.sign(point.inputs))
            total += self.features(point.inputs).T @ loading
        return total


class ConstantLayout(Layout):
    def written(self, inputs: Inputs) -> Matrix:
        return np.ones((inputs.terms.shape[0], 1))


@dataclass(frozen=True, eq=False)
class ArmsLayout(Layout):
    """Each arm's own columns, then the shared ones: once, or as `contrasts` of each arm with the control."""

    arms: int
    own: Array
    shared: Array
    contrasts: bool

    def written(self, inputs: Inputs) -> Matrix:
        columns = self.columns(inputs)
        members = [np.broadcast_to(inputs.side == arm, columns.shape[0]).astype(float) for arm in range(self.arms)]
        own, shared = columns[:, self.own], columns[:, self.shared]
        parts = [scale_rows(own, member) for member in members]
        if np.max(inputs.side, initial=0) >= self.arms:  # rows without an outcome train nothing
            shared = scale_rows(shared, np.sum(members, axis=0))
        parts += [scale_rows(shared, member - members[0]) for member in members[1:]] if self.contrasts else [shared]
        return hstack(parts)

    def level_sign(self, inputs: Inputs) -> Array | float:
        return 2.0 * inputs.side - 1 if self.contrasts else 1.0

    def onto_levels(self, coefficients: Array) -> Array:
        # The control's intercept is the levels less the other arms' intercepts; or with contrasts, the reverse.
        first = -coefficients[0] if self.contrasts else coefficients[0]
        moved = np.concatenate(
            [coefficients[: len(self.source)], coefficients[len(self.source) :] + first / self.level_scale]
        )
        moved[np.flatnonzero(self.source == 0)] -= first
        moved[0] = 0
        return moved


@dataclass(frozen=True, eq=False)
class CrossedLayout(Layout):
    """The columns, then each of the treatment's columns `doses` times the `crossed` columns."""

    doses: Array
    crossed: Array
    signed: bool

    def written(self, inputs: Inputs) -> Matrix:
        assert inputs.treatment is not None
        columns, treatment = self.columns(inputs), dense(inputs.treatment[:, self.doses])
        crossed = columns[:, self.crossed]
        features = hstack([columns, *(scale_rows(crossed, level) for level in treatment.T)])
        return scale_rows(features, 2.0 * np.asarray(inputs.side) - 1) if self.signed else features

    def sign(self, inputs: Inputs) -> Array | float:
        return 2.0 * inputs.side - 1 if self.signed else 1.0


def plain_layout(info: ColumnInfo, side: int | None, for_outcome: bool = False) -> Layout:
    return Layout(for_outcome, side, np.arange(len(info.names)))


def constant_layout(side: int | None) -> Layout:
    return ConstantLayout(False, side, np.zeros(1, dtype=np.intp))


def layouts_for(
    target: Target, info: ColumnInfo, treatment: ColumnInfo | None, for_outcome: bool, shares_levels: bool
) -> list[Layout]:
    """One layout for each arm where the problem splits by arm, and otherwise one for all."""
    own, shared, arms = np.flatnonzero(~info.shared), np.flatnonzero(info.shared), len(target.arms)
    if treatment is not None:
        levels = np.flatnonzero(~treatment.reference)[1:]
        source = np.concatenate([np.arange(len(info.names)), np.tile(own, len(levels))])
        return [CrossedLayout(for_outcome, None, source, levels, own, target.signed and not for_outcome)]
    # An arm that is the target keeps constant weights, so matching it is matching the target.
    if not (len(shared) or shares_levels) or ((target.population is not None or target.unobserved) and not for_outcome):
        return [plain_layout(info, arm, for_outcome) for arm in range(arms)]
    source = np.concatenate([np.tile(own, arms), np.tile(shared, 1 if for_outcome else arms - 1)])
    return [ArmsLayout(for_outcome, None, source, arms, own, shared, contrasts=not for_outcome)]


# The estimating equations of parametric models, through which their own noise enters the influence. The notation is
# that of docs/method.md.


@dataclass(frozen=True)
class Correction:
    """c, with the mean that it adds to P and the mean that it takes from R."""

    coefficients: Array
    added_to_plug_in: float
    taken_from_residual: float
    mean_residual: float = 0.0


@dataclass(frozen=True)
class WeightEquation(ABC):
    """`root` is L with L L' = H⁻¹ for the α′-weighted regression on the layout's features, which sets the leverage.

    `category_root` is the same with no penalty on categories, where they have one.
    """

    layout: Layout
    root: Matrix
    category_root: Array | None = field(default=None, kw_only=True)

    @abstractmethod
    def moments(self, rows: Rows, omega: Array, slope: Array, residual: Array) -> Any:
        """Block sums for `correction`. The three arrays are on the layout's rows, and the residual has α's sign."""

    @abstractmethod
    def correction(self, moments: Any, total: float, weighted_moments: Callable[[], Array]) -> Correction:
        """`weighted_moments` gives the mean of ω φ."""

    @abstractmethod
    def explain(self, rows: Rows, omega: Array, correction: Correction, plug_in: Array, remainder: Array) -> Array:
        """The part of the residual that the weights' fit absorbs, on the layout's rows.

        What the equation asks of the other rows is added to `plug_in` and `remainder`.
        """


@dataclass(frozen=True)
class BalanceEquation(WeightEquation):
    """mean[α φ − m(W, φ)] + the penalty's slope = 0. `target_moments` is the mean of m(W, φ) over the `points`."""

    points: tuple[int, ...]
    target_moments: Array

    def moments(self, rows: Rows, omega: Array, slope: Array, residual: Array) -> Array:
        weight = rows.weight[rows.of_side(self.layout.side)]
        return column_sums(self.layout.observed(rows), weight * slope * residual)

    def correction(self, moments: Array, total: float, weighted_moments: Callable[[], Array]) -> Correction:
        c = self.root @ (self.root.T @ moments) / total
        return Correction(c, float(self.target_moments @ c), float(weighted_moments() @ c))

    def explain(self, rows: Rows, omega: Array, correction: Correction, plug_in: Array, remainder: Array) -> Array:
        layout = self.layout
        point = rows.points[self.points[0]]
        if len(self.points) == 1 and layout.stays_put(rows, point):
            index = times(layout.features(point.inputs), correction.coefficients)
            plug_in += index * (rows.target_weight * point.coefficient)
            return index[rows.of_side(layout.side)]
        plug_in += layout.at_points(rows, self.points, correction.coefficients)
        return times(layout.observed(rows), correction.coefficients)


@dataclass(frozen=True)
class LogitEquation(WeightEquation):
    """The likelihood score of the log odds against the arm, on the rows of `sides`, and the weights' normalisation."""

    coefficients: Array
    likelihood_root: Array
    sides: tuple[int, ...]

    def moments(self, rows: Rows, omega: Array, slope: Array, residual: Array) -> tuple[Any, ...]:
        own = self.layout.observed(rows)
        weight = rows.weight[rows.of_side(self.layout.side)]
        features = self.layout.features(rows.observed)
        score = features.T @ (rows.weight * self._error(rows, features))
        return (
            own.T @ (weight * slope * residual),
            own.T @ (weight * slope),
            weight @ (omega * residual),
            weight @ omega,
            score,
        )

    def correction(self, moments: tuple[Any, ...], total: float, weighted_moments: Callable[[], Array]) -> Correction:
        slope_moment, slope_sum, weighted_residual, mass, score = moments
        mean_residual = weighted_residual / mass
        c = self.likelihood_root @ (self.likelihood_root.T @ (slope_moment - mean_residual * slope_sum)) / total
        return Correction(c, mean_residual, (weighted_residual - score @ c) / total, mean_residual)

    def explain(self, rows: Rows, omega: Array, correction: Correction, plug_in: Array, remainder: Array) -> Array:
        features = self.layout.features(rows.observed)
        score = self._error(rows, features) * (features @ correction.coefficients)
        plug_in += rows.target_weight * correction.mean_residual
        remainder += score * (rows.side != self.layout.side)
        own_score = score[rows.of_side(self.layout.side)]
        return correction.mean_residual - np.divide(own_score, omega, out=np.zeros(len(omega)), where=omega > 0)

    def _error(self, rows: Rows, features: Array) -> Array:
        is_other = rows.side != self.layout.side
        return (is_other - expit(features @ self.coefficients)) * np.isin(rows.side, self.sides)


@dataclass(frozen=True)
class OutcomeEquation:
    """mean[ψ e] = the penalty's slope. `mean_slope` gives dγ/d(index) from γ, and is None for a linear model."""

    layout: Layout
    root: Matrix
    mean_slope: Callable[[Array], Array] | None = None
    category_root: Array | None = None
