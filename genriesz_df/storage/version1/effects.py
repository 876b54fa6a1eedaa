"""Stored estimates, with the scores of their sources."""

from __future__ import annotations

import numpy as np

from ...core.blocks import Blocks
from ...core.deferred import Deferred
from ...inference.effects import Effects, Estimates, Part
from ...inference.scores import Scores
from .nodes import Stored
from .orthogonal import orthogonal_scores
from .stacked import StackedFit


class Sources:
    """Each source is computed once, and at once, so that a file that cannot give its scores fails as it is loaded."""

    def __init__(self) -> None:
        self._scores: dict[int, Scores] = {}
        self._fits: dict[int, StackedFit] = {}

    def estimates(self, stored: Stored) -> Estimates:
        return Estimates({name: tuple(map(self.effects, splits)) for name, splits in stored.by_estimator.items()})

    def effects(self, stored: Stored) -> Effects:
        if stored.parts is None:
            return Effects(stored.names, stored.values, None)
        parts = []
        for part in stored.parts:
            if part.loading.shape[1] != len(stored.names):
                raise ValueError("a loading does not have a column for each effect")
            touched = np.flatnonzero(part.loading.any(axis=0))
            parts.append(Part(self.scores(part.source), touched, part.loading[:, touched]))
        return Effects(stored.names, stored.values, tuple(parts))

    def scores(self, source: Stored) -> Scores:
        if id(source) not in self._scores:
            self._scores[id(source)] = self._computed(source)
        return self._scores[id(source)]

    def _computed(self, source: Stored) -> Scores:
        if source.tag == "stored_influence":
            return Scores.known(source.position, source.values, source.extra)
        fit = source.fit
        if fit.cross_fitted:
            blocks = orthogonal_scores(source)
        else:
            blocks = self._fits.setdefault(id(fit), StackedFit(fit)).scores(source.estimator)
        return Scores(Deferred.of(Blocks(blocks)), rows=fit.rows, parameters=_parameters(fit))


def _parameters(fit: Stored) -> float:
    """HC1's k: the columns of the weights' models, on average over the folds."""
    reports = [report for report in fit.reports if report.model != "outcome model"]
    folds = len(reports) / max(1, len({report.arm for report in reports}))
    return float(sum(report.columns for report in reports) / max(1, folds))
