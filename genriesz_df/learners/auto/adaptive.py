"""Adaptive regression splines with steps: a few products of lines, kinks and steps, each at its full height.

Boosting shrinks a step, and so leaves confounding. Here each round proposes new products, and a stepwise regression
keeps those, old or new, that pay for their complexity.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from ...core.matrices import Array, gram
from ...core.threads import pulse
from .ridge import NEGLIGIBLE, Cases, Predictor, grouped_ridge
from .smooth import strongest_pairs
from .trees import CUT_PLACE, MIN_LEAF, Bins

# Products of lines, kinks and steps in a few columns.


class Shape(IntEnum):
    LINE = 0
    ABOVE = 1
    BELOW = 2
    RISING = 3
    FALLING = 4


class SplineFactor(NamedTuple):
    column: int
    shape: Shape
    cut: float = 0.0

    @property
    def is_step(self) -> bool:
        return self.shape is Shape.ABOVE or self.shape is Shape.BELOW

    def of(self, values: Array) -> Array:
        if self.shape is Shape.LINE:
            return values
        if self.shape is Shape.ABOVE:
            return values > self.cut
        if self.shape is Shape.BELOW:
            return values <= self.cut
        return np.maximum(values - self.cut if self.shape is Shape.RISING else self.cut - values, 0.0)


Term = tuple[SplineFactor, ...]  # in sorted order; the empty term is the constant


def times(term: Term, factor: SplineFactor) -> Term:
    return tuple(sorted((*term, factor)))


def parts(term: Term) -> list[Term]:
    """The term without each one of its factors."""
    return [term[:place] + term[place + 1 :] for place in range(len(term))]


def with_step_moved(term: Term, column: int, cut: float, new: float) -> Term:
    is_moved = [factor.is_step and (factor.column, factor.cut) == (column, cut) for factor in term]
    return tuple(sorted(factor._replace(cut=new) if moved else factor for factor, moved in zip(term, is_moved)))


def evaluate(terms: Sequence[Term], by_column: Array) -> Array:
    """From a row for each column, a row for each term."""
    values = np.empty((len(terms), by_column.shape[1]))
    factors = {factor: factor.of(by_column[factor.column]) for factor in set().union(*terms)}
    for own, term in zip(values, terms):
        own[:] = factors[term[0]] if term else 1.0
        for factor in term[1:]:
            own *= factors[factor]
    return values


# Stepwise regression on a matrix of cross-products, by the sweep operator.


COLLINEAR = 1e-7  # the share of its own variance that a feature must add
EXACT = 1e-10  # the share of the outcome's variance below which a fit is perfect


def stepwise(products: Array, prices: Array, size: float, start: int, most: int) -> tuple[Array, Array]:
    """The features that pay their `prices`, in units of a squared t statistic, and their coefficients.

    The outcome is the last row and column of `products`. The first `start` features begin in the model.
    """
    scale = np.sqrt(np.maximum(products.diagonal(), 1e-300))
    swept = np.asfortranarray(products / scale / scale[:, None])
    is_live = products.diagonal()[:-1] > 1e-14
    chosen = np.zeros(len(prices), dtype=bool)
    for place in range(start):
        if is_live[place] and swept[place, place] > COLLINEAR:
            _sweep(swept, chosen, place)
    for _ in range(4 * len(prices)):
        pivots = np.abs(swept.diagonal()[:-1])
        noise = max(swept[-1, -1], EXACT) / max(size - chosen.sum() - 2, 1.0)
        can_enter = is_live & (pivots > COLLINEAR) & (chosen.sum() < most)
        profit = swept[:-1, -1] ** 2 / np.maximum(pivots, COLLINEAR) / noise - prices
        profit = np.where(chosen, -profit, np.where(can_enter, profit - 1.0, 0.0))
        leaving = profit * chosen
        if leaving.max() > 0:
            profit = leaving
        if profit.max() <= 0:
            break
        _sweep(swept, chosen, int(np.argmax(profit >= profit.max() * (1 - 1e-6))))  # the first of equals
    places = np.flatnonzero(chosen)
    return places, swept[places, -1] * scale[-1] / scale[places]


def _sweep(swept: Array, chosen: Array, place: int) -> None:
    """Move a feature into the model, or out of it, in place."""
    column = swept[:, place].copy()
    pivot = column[place]
    blas.dger(-1 / pivot, column, column, a=swept, overwrite_a=True)
    column /= abs(pivot)
    column[place] = -1 / pivot
    swept[:, place] = column
    swept[place] = column
    chosen[place] = not chosen[place]


# Which factor, times which known term, would best explain a residual. All cuts of all columns are tried at once.


TOTAL_BINS = 4000  # for all the columns with many values
PROPOSALS = 24
PARENTS_FOR_A_COLUMN = 3  # or one strong column would take every proposal
# These are in units of a squared t statistic.
LEAST_GAIN = 6.0
CUT_HANDICAP = 4.0
FACTOR_HANDICAP = 2.0


class _Projection(NamedTuple):
    """A step or kink at each cut, regressed on its column's line, under the weight of a parent's square."""

    mean: Array
    slope: Array
    precision: Array  # one over the sum of squares that is left, or zero where the cut is not allowed


class Proposer:
    def __init__(self, cases: Cases, by_column: Array) -> None:
        self._cases = cases
        self._by_column = by_column
        many_valued = int(np.count_nonzero((np.diff(np.sort(by_column[:, :200])) > 1e-9).sum(axis=1) > 32))
        most = min(len(cases) // 8, TOTAL_BINS // max(many_valued, 1))
        self.bins = Bins(by_column, int(np.clip(most, 16, 128)))
        self._cuts = np.where(np.isfinite(self.bins.cuts), self.bins.cuts, 0.0)
        self._known: dict[Term, tuple[Array, Array]] = {}

    def propose(self, parents: Sequence[Term], residual: Array) -> list[Term]:
        values = evaluate(parents, self._by_column)
        noise = self._cases.share @ residual**2 / self._cases.effective_size
        line, step, kink = (np.round(gain / noise, 6) for gain in self._gains(parents, values, residual))
        best_cut = np.maximum.reduceat(np.maximum(step, kink), self.bins.first, axis=1)
        gain = line + np.maximum(best_cut - CUT_HANDICAP, 0)
        gain -= FACTOR_HANDICAP * np.array([len(parent) for parent in parents])[:, None]
        gain[gain < np.sort(gain, axis=0)[-min(PARENTS_FOR_A_COLUMN, len(parents))]] = 0.0
        best = np.argsort(-gain.ravel(), kind="stable")[:PROPOSALS]
        terms: list[Term] = []
        for place, column in zip(*np.unravel_index(best[gain.flat[best] >= LEAST_GAIN], gain.shape)):
            factors = self._factors(int(column), step[place], kink[place])
            terms += [parents[place], (factors[0],), *(times(parents[place], factor) for factor in factors)]
        return terms

    def _factors(self, column: int, step: Array, kink: Array) -> list[SplineFactor]:
        own = slice(self.bins.first[column], self.bins.last[column] + 1)
        cuts = self._cuts[own]
        if self.bins.is_binary[column]:
            return [SplineFactor(column, shape, cuts[0]) for shape in (Shape.ABOVE, Shape.BELOW)]
        factors = [SplineFactor(column, Shape.LINE)]
        needed = max(CUT_HANDICAP, step[own].max() / 2, kink[own].max() / 2)
        for gain, shapes in (step[own], (Shape.ABOVE, Shape.BELOW)), (kink[own], (Shape.RISING, Shape.FALLING)):
            if gain.max() > needed:
                factors += [SplineFactor(column, shape, cuts[gain.argmax()]) for shape in shapes]
        return factors

    def _gains(self, parents: Sequence[Term], values: Array, residual: Array) -> tuple[Array, Array, Array]:
        """For each parent, what its product with each line explains, and what each step and kink adds to that."""
        bins = self.bins
        unknown = [place for place, parent in enumerate(parents) if parent not in self._known]
        if unknown:
            self._known |= zip([parents[place] for place in unknown], zip(*self._projections(values[unknown])))
        lines, cuts = (np.stack(part, axis=1) for part in zip(*(self._known[parent] for parent in parents)))
        centre, line_precision = lines
        sums = bins.sums(values * (self._cases.share * residual))
        above, total = bins.above(sums)
        first_above, first_total = bins.above(sums * bins.means)
        along = first_total - total * centre
        along_by_cut = along[:, bins.owner]

        def added(product: Array, shape: _Projection) -> Array:
            return (product - total[:, :1] * shape.mean - along_by_cut * shape.slope) ** 2 * shape.precision

        step = added(above, _Projection(*cuts[:3]))
        kink = added(first_above - self._cuts * above, _Projection(*cuts[3:]))
        return along**2 * line_precision, step, kink

    def _projections(self, values: Array) -> tuple[Array, Array]:
        """What the gains need that no residual changes: for each parent, two rows by column and six by cut."""
        bins = self.bins
        sums = bins.sums(values**2 * self._cases.share)
        (above, total), (first, first_total), (second, second_total) = (
            bins.above(sums * bins.means**power) for power in range(3)
        )
        mass = np.maximum(total[:, :1], 1e-300)
        centre = first_total / mass
        line_precision = _inverse(second_total - first_total * centre, mass)
        is_allowed = np.minimum(above, mass - above) * self._cases.effective_size > MIN_LEAF * mass

        def projected(level: Array, product: Array, square: Array) -> _Projection:
            along = product - level * centre[:, bins.owner]
            slope = along * line_precision[:, bins.owner]
            left = square - level**2 / mass - along * slope
            return _Projection(level / mass, slope, is_allowed * _inverse(left, mass))

        kink_level = first - self._cuts * above
        kink_product = second - self._cuts * first
        step = projected(above, first, above)
        kink = projected(kink_level, kink_product, kink_product - self._cuts * kink_level)
        return np.stack([centre, line_precision], axis=1), np.stack([*step, *kink], axis=1)


def _inverse(squares: Array, mass: Array) -> Array:
    return 1 / np.where(squares > 1e-6 * mass, squares, np.inf)


SEARCH_ROWS = 20_000
MAX_ROUNDS = 12
MAX_TERMS = 120
MAX_FACTORS = 4
MAX_PARENTS = 48
NEW_PAIRS = 6
LEAST_PROGRESS = 0.01  # in the log of the priced error; two slower rounds in a row end the search
REACH = 0.5  # the fit is followed this share of a range, a column's or the outcome's, beyond it, and is flat from there
# A term's price, in units of a squared t statistic, beside the log of the number of columns for each that it uses.
TERM_PRICE = 5.0
CUT_PRICE = 4.0
FACTOR_PRICE = 0.6


def adaptive(cases: Cases) -> Predictor:
    """The terms that the search finds, each with a penalty of its own, beside all the columns with one penalty."""
    terms = find_terms(cases.thinned(SEARCH_ROWS))
    margin = REACH * np.ptp(cases.columns, axis=0)[:, None]
    low = cases.columns.min(axis=0)[:, None] - margin
    high = cases.columns.max(axis=0)[:, None] + margin

    def extended(columns: Array) -> Array:
        return np.hstack([columns, evaluate(terms, np.clip(columns.T, low, high, order="C")).T])

    groups = np.append(np.zeros(len(low), dtype=np.intp), 1 + np.arange(len(terms)))
    model = grouped_ridge(cases, extended(cases.columns), groups, steps=4)
    reach = np.ptp(cases.outcome) * REACH
    bounds = (cases.outcome.min() - reach, cases.outcome.max() + reach)
    return lambda columns, arm: np.clip(model(extended(columns), arm), *bounds)


def find_terms(cases: Cases) -> list[Term]:
    """The terms that are worth their price, strongest first."""
    search = _Search(cases)
    previous = np.inf
    slow_rounds = 0
    for number in range(MAX_ROUNDS):
        pulse()
        if cases.share @ search.residual**2 < 1e-12:
            break
        score = search.select(search.candidates(number))
        search.move_steps()
        slow_rounds = slow_rounds + 1 if score > previous - LEAST_PROGRESS else 0
        if slow_rounds == 2 or (number and not search.terms):
            break
        previous = score
    return list(dict.fromkeys(search.terms))


class _Search:
    def __init__(self, cases: Cases) -> None:
        self.cases = cases
        self.by_column = np.ascontiguousarray(cases.columns.T)
        self.proposer = Proposer(cases, self.by_column)
        self.terms: list[Term] = []
        self.coefficients = np.zeros(0)
        self.residual = cases.centred(cases.outcome)
        bins = self.proposer.bins
        self.arms = [
            SplineFactor(column, Shape.ABOVE, bins.cuts[bins.first[column]]) for column in range(cases.arms - 1)
        ]

    def candidates(self, number: int) -> list[Term]:
        """The present terms first; then their parts, their products with the arms, and the proposals."""
        simpler = [part for term in self.terms for part in parts(term)]
        for_all_arms = [term for term in self.terms[:20] if term[0].column >= len(self.arms)]
        in_one_arm = [times(term, arm) for term in for_all_arms for arm in self.arms[:4]]
        proposed = self.proposer.propose(self._parents(number), self.residual)
        if number % 2:
            # Two columns that matter only together are never a parent, so they are sought as a pair.
            pairs = zip(*strongest_pairs(self.cases.columns, self.residual, self.cases.share, NEW_PAIRS))
            proposed += [tuple(SplineFactor(int(column), Shape.LINE) for column in pair) for pair in pairs]
        return [term for term in dict.fromkeys([*self.terms, *simpler, *proposed, *in_one_arm]) if term]

    def _parents(self, number: int) -> list[Term]:
        """What a new factor may multiply. If there are too many, the strongest, and others by turns."""
        known: list[Term] = [(), *((arm,) for arm in self.arms)]
        known += [(arm._replace(shape=Shape.BELOW),) for arm in self.arms]
        for term in self.terms:
            known += [term, *parts(term), *((factor,) for factor in term)]
        parents = [parent for parent in dict.fromkeys(known) if len(parent) < MAX_FACTORS]
        always = MAX_PARENTS // 2
        turns = max(1, -(-(len(parents) - always) // always))
        return parents[:always] + parents[always + number % turns :: turns]

    def _price(self, term: Term) -> float:
        columns = {factor.column for factor in term if factor.column >= max(1, len(self.arms))}
        is_binary = self.proposer.bins.is_binary
        cuts = sum(factor.shape is not Shape.LINE and not is_binary[factor.column] for factor in term)
        choice = len(columns) * np.log(len(self.by_column) + 1)
        return TERM_PRICE + choice + CUT_PRICE * cuts + FACTOR_PRICE * (len(term) - cuts)

    def select(self, candidates: list[Term]) -> float:
        """Keep the best of the candidates. The result is the log of their error, plus their price."""
        cases = self.cases
        size = cases.effective_size
        values = evaluate([*candidates, ()], self.by_column)
        values[-1] = cases.centred(cases.outcome)
        means = cases.arm_means(values.T)
        products = gram(values.T, cases.share)
        products -= (means.T * np.bincount(cases.arm, cases.share, cases.arms)) @ means
        prices = np.array([self._price(term) for term in candidates])
        places, coefficients = stepwise(products, prices, size, len(set(self.terms)), int(min(MAX_TERMS, size / 8)))
        strength = coefficients**2 * products.diagonal()[places] / products[-1, -1]
        order = np.argsort(-strength.round(9), kind="stable")
        self.terms = [candidates[place] for place in places[order]]
        self.coefficients = coefficients[order]
        self.residual = cases.centred(values[-1] - coefficients @ values[places])
        return float(np.log(cases.share @ self.residual**2 + NEGLIGIBLE) + prices[places].sum() / size)

    def move_steps(self) -> None:
        """Steps are proposed between bins. Move each to the gap between two values where it fits best."""
        is_coarse = self.proposer.bins.is_coarse
        users: dict[tuple[int, float], set[int]] = {}
        for place, term in enumerate(self.terms):
            for factor in term:
                if is_coarse[factor.column] and factor.is_step:
                    users.setdefault((factor.column, factor.cut), set()).add(place)
        for (column, cut), places in users.items():
            self._move_step(column, cut, sorted(places))

    def _move_step(self, column: int, cut: float, places: list[int]) -> None:
        def moved_to(new: float) -> list[Term]:
            return [with_step_moved(self.terms[place], column, cut, new) for place in places]

        if_above = self.coefficients[places] @ evaluate(moved_to(-np.inf), self.by_column)
        if_below = self.coefficients[places] @ evaluate(moved_to(np.inf), self.by_column)
        values = self.by_column[column]
        left = self.residual + np.where(values > cut, if_above, if_below)
        order = np.argsort(values)
        ordered = values[order]
        errors = (self.cases.share * ((left - if_below) ** 2 - (left - if_above) ** 2))[order].cumsum()
        gaps = np.flatnonzero(np.diff(ordered) > 1e-9)
        best = gaps[np.argmin(errors[gaps].round(12))]
        new = ordered[best] + CUT_PLACE * (ordered[best + 1] - ordered[best])
        self.residual = self.cases.centred(left - np.where(values > new, if_above, if_below))
        for place, term in zip(places, moved_to(new)):
            self.terms[place] = term
