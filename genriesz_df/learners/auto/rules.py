"""A few sharp steps, found greedily and fitted at full height. Boosting shrinks them, which leaves confounding."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.matrices import Array
from .ridge import NEGLIGIBLE, Cases, Predictor, ridge
from .smooth import additive
from .trees import CUT_PLACE, MIN_LEAF

Rule = tuple[tuple[int, float, bool], ...]  # conditions that all hold: a column, a cut, and whether it is exceeded

SEARCH_ROWS = 4000
MAX_RULES = 10
MAX_CONDITIONS = 3


def stepped(cases: Cases) -> Predictor:
    """The sparse additive model, with the rules' indicators as further columns."""
    rules = find_rules(cases.take(slice(None, None, -(-len(cases) // SEARCH_ROWS))))
    if not rules:
        return ridge(cases)

    def extended(columns: Array) -> Array:
        return np.column_stack([columns, *(2.0 * holds(rule, columns) for rule in rules)])

    predictor = additive(replace(cases, columns=extended(cases.columns)))
    return lambda columns, arm: predictor(extended(columns), arm)


def holds(rule: Rule, columns: Array) -> Array:
    inside = np.ones(len(columns), dtype=bool)
    for column, cut, above in rule:
        inside &= (columns[:, column] > cut) == above
    return inside


def find_rules(cases: Cases) -> list[Rule]:
    """Forward selection, in which a column's line competes with a split of any region found so far."""
    columns, share, size = cases.columns, cases.share, cases.effective_size
    splitter, lines, residual = _Splitter(cases), cases.centred(columns), cases.centred(cases.outcome)
    regions: list[Rule] = [()]
    rules: list[Rule] = []
    directions = np.zeros((len(cases), 0))
    splits = [splitter.best((), residual)]
    while len(rules) < MAX_RULES and (variance := share @ residual**2) > 1e-12:
        spread = share @ lines**2
        gains = ((share * residual) @ lines) ** 2 / np.where(spread > 1e-9, spread, np.inf) / variance
        line = int(np.argmax(gains.round(9)))
        gain, rule = max(splits, key=lambda split: round(split[0] / variance, 9))
        # Each must beat the best that so many candidates would reach by chance.
        line_lead = size * gains[line] - 2 * np.log(columns.shape[1] + 1)
        rule_lead = size * gain / variance - 2 * np.log(20 * columns.shape[1] * len(regions))
        if max(line_lead, rule_lead) <= 0:
            break
        feature = lines[:, line]
        if rule_lead > line_lead:
            feature = cases.centred(holds(rule, columns).astype(float))
            feature -= directions @ ((share * feature) @ directions)
            rules.append(rule)
            if len(rule) < MAX_CONDITIONS:
                regions += [rule, (*rule[:-1], (*rule[-1][:2], False))]
        direction = feature / np.sqrt(share @ feature**2 + NEGLIGIBLE)
        directions = np.column_stack([directions, direction])
        residual = residual - direction * ((share * direction) @ residual)
        lines = lines - np.outer(direction, (share * direction) @ lines)
        splits = [splitter.best(region, residual) for region in regions]
    return rules


class _Splitter:
    def __init__(self, cases: Cases) -> None:
        self.cases = cases
        self.order = np.argsort(cases.columns.T, axis=1, kind="stable")
        self._regions: dict[Rule, tuple[Array, Array, Array]] = {}

    def _region(self, region: Rule) -> tuple[Array, Array, Array]:
        """The region's rows in each column's order, their values, and each cut's gain for a unit sum on its left."""
        if region not in self._regions:
            cases = self.cases
            rows = self.order[holds(region, cases.columns)[self.order]].reshape(len(self.order), -1)
            values, running = np.take_along_axis(cases.columns.T, rows, axis=1), cases.share[rows].cumsum(axis=1)
            left, right = running[:, :-1], running[:, -1:] - running[:, :-1]
            allowed = (np.diff(values) > 1e-9) & (np.minimum(left, right) * cases.effective_size > MIN_LEAF)
            factor = np.divide(left + right, left * right, out=np.zeros_like(left), where=allowed)
            self._regions[region] = rows, values, factor
        return self._regions[region]

    def best(self, region: Rule, residual: Array) -> tuple[float, Rule]:
        """The variance that the region's best split explains, and the rule for its upper part."""
        rows, values, factor = self._region(region)
        if not factor.any():
            return 0.0, region
        mean = np.average(residual[rows[0]], weights=self.cases.share[rows[0]])
        gains = (self.cases.share * (residual - mean))[rows].cumsum(axis=1)[:, :-1] ** 2 * factor
        column, place = divmod(int(np.argmax(gains >= gains.max() * (1 - 1e-8))), gains.shape[1])
        low, high = values[column, place : place + 2]
        return float(gains[column, place]), (*region, (column, low + CUT_PLACE * (high - low), True))
