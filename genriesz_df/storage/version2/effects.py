"""Each estimator's values on each split, and how they load on the scores."""

from __future__ import annotations

from collections.abc import Mapping

from ...inference.effects import Effects, Estimates, Part
from ...inference.scores import Scores
from .arrays import ArrayReader, ArrayWriter
from .numbers import Json
from .scores import ScoreWriter


def write_estimates(estimates: Estimates, arrays: ArrayWriter, scores: ScoreWriter) -> Json:
    by_estimator = {
        estimator: [_write_split(effects, arrays, scores) for effects in splits]
        for estimator, splits in estimates.by_estimator.items()
    }
    return {"names": estimates.names, "by_estimator": by_estimator}


def read_estimates(stored: Json, arrays: ArrayReader, scores: Mapping[int, Scores]) -> Estimates:
    names = tuple(stored["names"])
    by_estimator = {
        estimator: tuple(_read_split(split, names, arrays, scores) for split in splits)
        for estimator, splits in stored["by_estimator"].items()
    }
    return Estimates(by_estimator)


def _write_split(effects: Effects, arrays: ArrayWriter, scores: ScoreWriter) -> Json:
    loadings = [
        {
            "scores": scores.add(part.source),
            "places": arrays.add(part.effects),
            "loading": arrays.matrix([part.loading]),
        }
        for part in effects.parts or ()
    ]
    return {"estimates": arrays.add(effects.values), "loadings": None if effects.parts is None else loadings}


def _read_split(stored: Json, names: tuple[str, ...], arrays: ArrayReader, scores: Mapping[int, Scores]) -> Effects:
    parts = tuple(
        Part(source=scores[part["scores"]], effects=arrays[part["places"]], loading=arrays.matrix(part["loading"]))
        for part in stored["loadings"] or ()
    )
    return Effects(names, arrays[stored["estimates"]], None if stored["loadings"] is None else parts)
