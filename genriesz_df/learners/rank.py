"""Which features a model can use, and in what form, where some of them are nearly or exactly collinear."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import sparse

from ..core.matrices import Array, dense, gram
from ..data.samples.rows import Rows
from ..solvers.newton import CLEAR, Measured, Remainders, finest_parts, remainders
from ..solvers.problem import COLLINEAR, WEAK, independent_columns, solve_definite
from .layouts import CrossedLayout, Layout
from .training import Training

ROUNDOFF = np.finfo(float).eps / 2
BASIS_ROUNDING = 1e-13  # a basis hides the origins of the columns that it is made of
COARSE = COLLINEAR**0.5  # of a column: the rounding error of float32, with room for a sum of several
BLURRED = 1e-3  # of a kept remainder: rounding error above this can show in an estimate
FAR = 30  # standard deviations from zero
SEEN = 200  # times a remainder's error: a move of m above this is real
LEAST_SEEN = 1e-11


def _none() -> Array:
    return np.zeros(0, dtype=np.intp)


@dataclass(frozen=True)
class Rank:
    """The features in play, and the `layout` in which they are far enough from collinear to be fitted.

    `unidentified` are directions that are zero on the model's rows but not on its target. `lost` are the dropped
    features that may not be exactly collinear, and `blurred` the kept ones with few digits of their own, or
    under a penalty, with so small a part of their own that it is shrunk away.
    """

    layout: Layout
    columns: Array
    dropped: Array = field(default_factory=_none)
    unidentified: Array = field(default_factory=_none)
    lost: Array = field(default_factory=_none)
    blurred: Array = field(default_factory=_none)


@dataclass(frozen=True)
class RankFinder:
    """`gram` is that of the layout's features on the rows of `side`, under `weight`."""

    training: Training
    layout: Layout
    point_sets: tuple[tuple[int, ...], ...]
    side: int | None
    weight: Callable[[Rows], Array]
    gram: Array

    def rank(self, candidates: Array, penalised: bool) -> Rank:
        # Intercepts and the treatment's own columns come first, so that a term gives way to them.
        order = candidates[np.argsort(self.layout.source[candidates] != 0, kind="stable")]
        in_order = np.array_equal(order, np.arange(len(self.gram)))
        ordered = self.gram if in_order else self.gram[np.ix_(order, order)]
        is_strong = independent_columns(ordered, COLLINEAR if self._is_approximate else WEAK)
        if is_strong.all():
            return Rank(self.layout, candidates)
        strong = order[is_strong]
        weak = order[~is_strong]
        if self._is_approximate:
            return self._without(strong, weak)
        moved = np.zeros(len(self.gram))
        found = remainders(self.gram, strong, weak, self._rounding(), partial(self._measure, moved=moved))
        error = np.maximum(found.size, found.rounding) / np.sqrt(self.gram[0, 0])
        seen = ~found.kept & (moved[weak] > np.maximum(SEEN * error, LEAST_SEEN))
        gone = ~found.kept & ~seen if penalised else ~found.kept
        lost = gone & ~seen & self._may_differ(strong, weak, found)
        rank = Rank(self.layout, np.setdiff1d(candidates, weak[gone]), np.sort(weak[gone]), lost=np.sort(weak[lost]))
        if penalised:  # which must not scale up a mere difference of two terms
            return replace(rank, blurred=weak[found.kept])
        null = found.combinations[:, seen]
        return replace(
            rank,
            layout=self._orthogonalised(weak, found),
            unidentified=null / np.abs(null).max(axis=0),
            blurred=weak[found.kept & (np.maximum(found.rounding, self._slope_error(found)) > BLURRED * found.size)],
        )

    @property
    def _is_approximate(self) -> bool:
        """Whether the features only approximate a space of functions, so that their finest directions mean nothing."""
        basis = self.training.basis(self.layout)
        return basis is not None and basis._flexible and not basis._is_users

    def _without(self, strong: Array, weak: Array) -> Rank:
        """The rank as far as the Gram matrix can tell it."""
        training, layout = self.training, self.layout
        null = np.zeros((len(self.gram), len(weak)))
        null[strong] = -solve_definite(self.gram[np.ix_(strong, strong)], self.gram[np.ix_(strong, weak)])
        null[weak, np.arange(len(weak))] = 1
        null /= np.abs(null).max(axis=0)
        size = 1.0 if training.target.arms else np.abs(training.target_moments(layout, self.point_sets[0])).max()
        moves = training.blocks.sum(lambda rows: rows.weight @ exposure(layout, self.point_sets, rows, null))
        seen = moves / training.total > 1e-9 * size**2
        return Rank(layout, np.sort(strong), np.sort(weak), null[:, seen])

    def _orthogonalised(self, weak: Array, found: Remainders) -> Layout:
        if not found.kept.any():
            return self.layout
        combinations = found.combinations[:, found.kept] * np.sqrt(self.gram[0, 0]) / found.size[found.kept]
        return replace(self.layout, replaced=weak[found.kept], combinations=combinations)

    def _origins(self) -> Array:
        """How far each feature's column was from zero before it was centred, in its standard deviations."""
        columns, layout = self.training.columns, self.layout
        origins = columns.scaling(layout.for_outcome).origins[layout.source]
        if isinstance(layout, CrossedLayout):
            first = len(columns.of(layout.for_outcome).names)
            origins[first:] += np.repeat(columns.scalings["treatment"].origins[layout.doses], len(layout.crossed))
        return origins

    def _rounding(self) -> Array:
        least = 0.0 if self.training.basis(self.layout) is None else BASIS_ROUNDING
        sizes = np.sqrt(self.gram.diagonal())
        return ROUNDOFF * (sizes + self._origins() * sizes[0]) + least * sizes

    def _slope_error(self, found: Remainders) -> Array | float:
        """The rounding error of a finite difference, over one standard deviation of the treatment."""
        training, layout = self.training, self.layout
        if not (training.target.differentiates and found.kept.any()):
            return 0.0

        def sums(rows: Rows) -> tuple[Array, float]:
            above, below = (layout.columns(point.inputs) for point in rows.points)
            return np.ravel((above != below).sum(axis=0)), float(
                np.sum(rows.weight * np.abs(rows.points[0].coefficient))
            )

        moves, steepness = training.blocks.sum(sums)
        # A column that stays put has the same error at both ends of the step.
        rounding = np.where(moves[layout.source] > 0, self._rounding(), 0.0)
        rounding[len(moves) :] += ROUNDOFF * np.sqrt(self.gram.diagonal()[len(moves) :])
        per_spread = steepness / training.total * training.columns.scalings["treatment"].scale[1]
        return np.sqrt(rounding**2 @ found.combinations**2) * per_spread

    def _may_differ(self, strong: Array, weak: Array, found: Remainders) -> Array:
        """Whether a remainder is above rounding error, or might be hidden in it.

        Each power of a column far from zero adds a part that is smaller than the last by about that distance. So a
        column is suspect if the part that would follow its finest one could not have been seen.
        """
        origins = self._origins()[weak]
        differs = found.size > CLEAR**2 * found.rounding
        if not np.any(origins > FAR):
            return differs
        next_part = finest_parts(self.gram, strong, weak, found) / (1 + origins)
        return differs | ((origins > FAR) & (next_part < CLEAR**2 * found.rounding))

    def _measure(self, features: Array, combinations: Array, moved: Array) -> Measured:
        """One pass, which also fills in `moved`: how far m moves along each, beside how far it could."""
        layout = self.layout

        def sums(rows: Rows) -> tuple[Array, Array, Array, Array]:
            observed = replace(layout, side=self.side).observed(rows)
            weight = self.weight(rows)
            combined = observed @ combinations
            moves = exposure(layout, self.point_sets, rows, combinations)
            reach = sum(np.abs(rows.points[number].coefficient) for points in self.point_sets for number in points)
            return (
                observed.T @ (combined * weight[:, None]),
                gram(combined, weight),
                rows.weight / np.where(reach > 0, reach, np.inf) ** 2 @ moves,
                self._digit_counts(rows, features),
            )

        products, squares, moves, (doubles, fractions) = self.training.blocks.sum(sums)
        moved[features] = np.sqrt(moves / self.training.total)
        is_coarse = (doubles == 0) & (fractions > 0)
        noise = COARSE * is_coarse * np.sqrt(self.gram.diagonal()[features])
        return Measured(products / self.training.total, squares / self.training.total, noise)

    def _digit_counts(self, rows: Rows, features: Array) -> Array:
        """How many values of each feature's column float32 cannot hold, and how many are not whole numbers."""
        columns, source = self.training.columns, self.layout.source[features]
        counts = np.zeros((2, len(features)))
        is_asked = ~columns.of(self.layout.for_outcome).dummy[source]
        source = source[is_asked]
        scaling = columns.scaling(self.layout.for_outcome)
        values = dense(self.layout.columns(rows.observed)[:, source]) * scaling.scale[source] + scaling.shift[source]
        slack = 1e-13 * (np.abs(values) + np.abs(scaling.shift[source]))
        with np.errstate(over="ignore"):
            for count, rounded in zip(counts, (values.astype(np.float32), values.round())):
                count[is_asked] = np.count_nonzero(np.abs(values - rounded) > slack, axis=0)
        return counts


def exposure(layout: Layout, point_sets: tuple[tuple[int, ...], ...], rows: Rows, directions: Array) -> Array:
    """How much each row's m moves along each direction, squared."""
    return np.asarray(sum(layout.at_points(rows, points, directions) ** 2 for points in point_sets))


def feature_names(training: Training, layout: Layout, features: Array) -> tuple[str, ...]:
    """The columns behind some features. A product with the treatment is named so, unless its column is among them."""
    columns = training.columns
    own = columns.of(layout.for_outcome).names
    names = []
    for feature in features:
        column = layout.source[feature]
        name = own[column]
        if isinstance(layout, CrossedLayout) and feature >= len(own) and column not in features:
            assert columns.treatment is not None
            level = columns.treatment.names[layout.doses[(feature - len(own)) // len(layout.crossed)]]
            name = f"{level}:{name}" if column else level
        names.append(name)
    return tuple(dict.fromkeys(names))


# Which features a model can use beside absorbed levels: those that vary, independently, within them.


def absorbed_rank(
    training: Training,
    layout: Layout,
    point_sets: tuple[tuple[int, ...], ...],
    weight: Callable[[Rows], Array],
    candidates: Array,
    penalised: bool,
) -> Rank:
    """The levels stand in for the first intercept.

    The rank is that of the features less their levels' means, plus one. A feature that is constant within levels is
    then a copy of the intercept, and the usual search serves.
    """
    bordered = training.gram(layout)
    schur, means = bordered.absorbed()
    schur[0] = schur[:, 0] = 0
    within = replace(layout, levels=0, level_means=means)
    gram = schur + bordered.diagonal.sum() / layout.level_scale**2
    rank = RankFinder(training, within, point_sets, layout.side, weight, gram).rank(candidates, penalised)
    fitted = layout if rank.layout.replaced is None else replace(rank.layout, levels=layout.levels)
    unidentified = rank.unidentified
    if unidentified.size:  # the same directions, in the features as written and the levels
        constant = unidentified.sum(axis=0)
        unidentified[0] = 0
        unidentified = np.vstack([unidentified, constant / layout.level_scale - means @ unidentified])
    columns = np.concatenate([rank.columns[rank.columns > 0], len(layout.source) + np.arange(layout.levels)])
    return replace(rank, layout=fitted, columns=columns, unidentified=unidentified)


# Powers and products less what their lower-order terms explain, so that a penalty does not depend on an origin. The
# square of a calendar year is nearly a line in the year. A penalty on it as written would shrink its curve away.


VANISHED = 1e-13  # of a feature: a remainder this small is rounding error, and is not scaled up


def net_of_lower_orders(training: Training, rank: Rank) -> Rank:
    """The features keep their span, and each new one has a mean square of 1 on all the rows."""
    layout = rank.layout
    lower = training.columns.of(layout.for_outcome).lower_orders
    kept = rank.columns[rank.columns < len(layout.source)]
    replaced = kept[np.isin(layout.source[kept], list(lower))]
    if not len(replaced):
        return rank
    usable = np.union1d(kept, [0])  # absorbed levels stand in for the first intercept
    below = [usable[np.isin(layout.source[usable], (0, *lower[layout.source[one]]))] for one in replaced]
    orders = np.array([len(lower[layout.source[one]]) for one in replaced])
    mixing = np.eye(len(layout.source))
    is_sparse = training.stored_width < len(training.columns.terms.names)

    def mixed() -> Layout:
        combinations = mixing[:, replaced]
        return replace(
            layout, replaced=replaced, combinations=sparse.csr_matrix(combinations) if is_sparse else combinations
        )

    def on_all_rows() -> Array:
        return training.gram(replace(mixed(), side=None, levels=0))

    # One order at a time, each measured on the rows: a cube's remainder is lost in the Gram matrix of the powers.
    gram = on_all_rows()
    for order in np.unique(orders):
        for place in np.flatnonzero(orders == order):
            own = below[place]
            scale = np.sqrt(np.maximum(gram[own, own], VANISHED**2))
            slopes = np.linalg.lstsq(
                gram[np.ix_(own, own)] / np.outer(scale, scale), gram[own, replaced[place]] / scale, rcond=None
            )[0]
            mixing[:, replaced[place]] -= mixing[:, own] @ (slopes / scale)
        gram = on_all_rows()
    sizes = np.sqrt(gram[replaced, replaced])
    mixing[:, replaced] /= np.where(sizes > VANISHED, sizes, 1.0)
    if is_sparse:
        mixing[0] = 0  # the intercept is not penalised, and would fill the zeros in
    return replace(rank, layout=mixed(), blurred=np.setdiff1d(rank.blurred, replaced))
