"""Adaptive regression splines with steps: a few products of lines, kinks and steps, each at its full height.

Boosting shrinks a step, and so leaves confounding. Here each round proposes new products, and a stepwise regression
keeps those, old or new, that pay for their complexity.
"""

from __future__ import annotations

import numpy as np

from ...core.matrices import Array, gram
from ...core.progress import pulse
from .bins import CUT_PLACE
from .proposals import Proposer
from .ridge import NEGLIGIBLE, Cases, Predictor, grouped_ridge
from .smooth import strongest_pairs
from .stepwise import stepwise
from .terms import Factor, Shape, Term, evaluate, parts, times, with_step_moved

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
        self.arms = [Factor(column, Shape.ABOVE, bins.cuts[bins.first[column]]) for column in range(cases.arms - 1)]

    def candidates(self, number: int) -> list[Term]:
        """The present terms first; then their parts, their products with the arms, and the proposals."""
        simpler = [part for term in self.terms for part in parts(term)]
        for_all_arms = [term for term in self.terms[:20] if term[0].column >= len(self.arms)]
        in_one_arm = [times(term, arm) for term in for_all_arms for arm in self.arms[:4]]
        proposed = self.proposer.propose(self._parents(number), self.residual)
        if number % 2:
            # Two columns that matter only together are never a parent, so they are sought as a pair.
            pairs = zip(*strongest_pairs(self.cases.columns, self.residual, self.cases.share, NEW_PAIRS))
            proposed += [tuple(Factor(int(column), Shape.LINE) for column in pair) for pair in pairs]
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
