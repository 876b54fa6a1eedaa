"""Each estimator's values, and the scores that they load on, with what leverage and new clusters need."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.blocks import Blocks, Deferred
from ...core.matrices import Array
from ...inference.effects import Effects, Estimates, InfluenceFunction, Part, ResidualTerm, ScoreBlock
from ...inference.leverage import Leverage, MeanLeverage
from ...inference.strata import Strata, StrataRows
from .arrays import ArrayReader, ArrayWriter, Json, read_number, write_number

# Scores by row, with what each model needs for leverage and for new clusters. Blocks are written as one.


class ScoreWriter:
    """Gives each set of scores a number, which is its place in `table`."""

    def __init__(self, arrays: ArrayWriter) -> None:
        self.table: list[Json] = []
        self._arrays = arrays
        self._numbers: dict[InfluenceFunction, int] = {}

    def add(self, scores: InfluenceFunction) -> int:
        if scores not in self._numbers:
            self._numbers[scores] = len(self.table)
            self.table.append(_write_scores(scores, self._arrays))
        return self._numbers[scores]


def _write_scores(scores: InfluenceFunction, arrays: ArrayWriter) -> Json:
    blocks = scores.blocks.value.map(_sharing_features).collect()
    return {
        "observations": scores.rows,
        "parameters": float(scores.parameters),
        "has_leverage": scores.has_leverage,
        "is_matched": scores.is_matched,
        "added_covariance": arrays.covariance(scores.extra),
        "strata": None if scores.strata is None else _write_strata(scores.strata),
        "inflation_across_levels": float(scores.level_inflation),
        "degrees_of_freedom": write_number(float(np.min(scores.degrees))),
        "degrees_by_quantity": arrays.add(np.asarray(scores.degrees))
        if np.ptp(np.nan_to_num(scores.degrees))
        else None,
        "by_row": _write_blocks(blocks, arrays) if blocks else None,
    }


def _sharing_features(block: ScoreBlock) -> ScoreBlock:
    """Features that are products of columns come afresh with each term. Only one copy is held until it is written."""
    made: list[Array] = []
    terms = []
    for term in block.terms:
        hat = term.hat
        if isinstance(hat, Leverage) and isinstance(hat.features, np.ndarray) and hat.features.base is None:
            earlier = next((features for features in made if np.array_equal(features, hat.features)), None)
            if earlier is None:
                made.append(hat.features)
            else:
                term = replace(term, hat=replace(hat, features=earlier))
        terms.append(term)
    return replace(block, terms=tuple(terms))


def read_scores(stored: Json, arrays: ArrayReader) -> InfluenceFunction:
    blocks = [] if stored["by_row"] is None else [_read_block(stored["by_row"], arrays)]
    degrees = arrays.optional(stored.get("degrees_by_quantity"))
    return InfluenceFunction(
        blocks=Deferred.of(Blocks(blocks)),
        rows=int(stored["observations"]),
        parameters=float(stored["parameters"]),
        extra=None if stored["added_covariance"] is None else arrays.covariance(stored["added_covariance"]),
        has_leverage=bool(stored["has_leverage"]),
        is_matched=bool(stored["is_matched"]),
        strata=None if stored["strata"] is None else _read_strata(stored["strata"], blocks[0]),
        level_inflation=float(stored["inflation_across_levels"]),
        degrees=read_number(stored["degrees_of_freedom"], null=np.inf) if degrees is None else degrees,
    )


def _write_strata(strata: Strata) -> Json:
    return {"names": strata.labels, "levels": strata.counts, "sides": strata.sides, "population": strata.population}


def _read_strata(stored: Json, block: ScoreBlock) -> Strata:
    rows = block.strata
    counts = tuple(map(int, stored["levels"]))
    sides = int(stored["sides"])
    if (
        rows is None
        or rows.levels.shape != (len(block.position), len(counts))
        or rows.side.shape != block.position.shape
    ):
        raise ValueError("its strata do not fit its scores")
    if (
        rows.levels.min() < 0
        or (rows.levels.max(axis=0) >= counts).any()
        or not 0 <= rows.side.min() <= rows.side.max() < sides
    ):
        raise ValueError("a row's level or arm lies outside its strata")
    return Strata(tuple(stored["names"]), counts, sides, stored["population"], Blocks([rows]))


def _write_blocks(blocks: Sequence[ScoreBlock], arrays: ArrayWriter) -> Json:
    sizes = [len(block.position) for block in blocks]
    terms = zip(*(block.terms for block in blocks), strict=True)
    return {
        "position": arrays.joined([block.position for block in blocks]),
        "weight": arrays.joined([block.weight for block in blocks]),
        "influence": arrays.joined([block.influence for block in blocks]),
        "plug_in": arrays.joined([block.plug_in for block in blocks]),
        "target_share": arrays.joined([block.target_share for block in blocks]),
        "recentring": arrays.joined([block.recentring for block in blocks]),
        "side": arrays.joined([block.strata and block.strata.side for block in blocks]),
        "level": arrays.joined([block.strata and block.strata.levels for block in blocks]),
        "residual_terms": [_write_term(by_block, sizes, arrays) for by_block in terms],
    }


def _read_block(stored: Json, arrays: ArrayReader) -> ScoreBlock:
    position = arrays[stored["position"]]
    block = ScoreBlock(
        position=position,
        weight=arrays[stored["weight"]],
        influence=arrays[stored["influence"]],
        plug_in=arrays.optional(stored["plug_in"]),
        target_share=arrays.by_row(stored["target_share"]),
        terms=tuple(_read_term(term, len(position), arrays) for term in stored["residual_terms"]),
        recentring=arrays.optional(stored["recentring"]),
    )
    if stored["level"] is None:
        return block
    mass = block.weight * block.target_share
    return replace(block, strata=StrataRows(position, None, arrays[stored["side"]], mass, arrays[stored["level"]]))


def _write_term(terms: Sequence[ResidualTerm], sizes: list[int], arrays: ArrayWriter) -> Json:
    return {
        "quantity": terms[0].quantity,
        "model": "weights" if terms[0].of_weights else "outcome",
        "row_ranges": _write_ranges([term.rows for term in terms], sizes),
        "loading": arrays.joined([term.loading for term in terms]),
        "residual": arrays.joined([term.residual for term in terms]),
        "leverage": _write_hat([term.hat for term in terms], arrays),
        "leverage_in_sample": terms[0].sample_hat and _write_hat([term.sample_hat for term in terms], arrays),
    }


def _read_term(stored: Json, size: int, arrays: ArrayReader) -> ResidualTerm:
    return ResidualTerm(
        quantity=int(stored["quantity"]),
        rows=_read_ranges(stored["row_ranges"], size),
        hat=_read_hat(stored["leverage"], arrays),
        loading=arrays[stored["loading"]],
        residual=arrays[stored["residual"]],
        of_weights={"weights": True, "outcome": False}[stored["model"]],
        sample_hat=stored["leverage_in_sample"] and _read_regression(stored["leverage_in_sample"], arrays),
    )


def _write_ranges(by_block: Sequence[slice | Array], sizes: list[int]) -> list[list[int]]:
    """Runs of neighbouring rows: an arm has one in each block."""
    ranges: list[list[int]] = []
    first = 0
    for rows, size in zip(by_block, sizes):
        for start, stop in _runs(rows, size):
            if ranges and ranges[-1][1] == first + start:
                ranges[-1][1] = first + stop
            elif start < stop:
                ranges.append([first + start, first + stop])
        first += size
    return ranges


def _runs(rows: slice | Array, size: int) -> list[Any]:
    if isinstance(rows, slice) and rows.step is None:
        return [rows.indices(size)[:2]]
    places = np.arange(size)[rows]
    starts = places[np.diff(places, prepend=-2) != 1]
    stops = places[np.diff(places, append=-2) != 1] + 1
    return list(zip(starts.tolist(), stops.tolist()))


def _read_ranges(ranges: list[list[int]], size: int) -> slice | Array:
    if len(ranges) == 1:
        return slice(int(ranges[0][0]), int(ranges[0][1]))
    if not all(0 <= start <= stop <= size for start, stop in ranges):
        raise ValueError("a model's rows lie outside its scores")
    return np.concatenate([np.arange(start, stop) for start, stop in ranges]) if ranges else slice(0, 0)


def _write_hat(hats: Sequence[Any], arrays: ArrayWriter) -> Json:
    if isinstance(hats[0], MeanLeverage):
        return {
            "kind": "mean",
            "group": arrays.joined([hat.group for hat in hats]),
            "mass": arrays.joined([hat.mass for hat in hats]),
        }
    return {
        "kind": "regression",
        "features": arrays.matrix([hat.features for hat in hats]),
        "inverse_hessian_root": arrays.add(hats[0].root),
        "weight": arrays.joined([hat.weight for hat in hats]),
        "curvature": arrays.joined([hat.curvature for hat in hats]),
        "has_link": hats[0].has_link,
        "level": arrays.joined([hat.level for hat in hats]),
        "whitened_level": arrays.joined([hat.level_root for hat in hats]),
        "root_without_category_penalty": arrays.add(hats[0].category_root),
    }


def _read_hat(stored: Json, arrays: ArrayReader) -> Leverage | MeanLeverage:
    if stored["kind"] == "mean":
        return MeanLeverage(group=arrays[stored["group"]], mass=arrays[stored["mass"]])
    if stored["kind"] != "regression":
        raise ValueError(f"it holds leverage of the unknown kind {stored['kind']!r}")
    return _read_regression(stored, arrays)


def _read_regression(stored: Json, arrays: ArrayReader) -> Leverage:
    return Leverage(
        features=arrays.matrix(stored["features"]),
        root=arrays[stored["inverse_hessian_root"]],
        weight=arrays[stored["weight"]],
        curvature=arrays.by_row(stored["curvature"]),
        has_link=bool(stored["has_link"]),
        level=arrays.optional(stored["level"]),
        level_root=arrays.optional(stored["whitened_level"]),
        category_root=arrays.optional(stored["root_without_category_penalty"]),
    )


# Each estimator's values on each split, and how they load on the scores.


def write_estimates(estimates: Estimates, arrays: ArrayWriter, scores: ScoreWriter) -> Json:
    by_estimator = {
        estimator: [_write_split(effects, arrays, scores) for effects in splits]
        for estimator, splits in estimates.by_estimator.items()
    }
    return {"names": estimates.names, "by_estimator": by_estimator}


def read_estimates(stored: Json, arrays: ArrayReader, scores: Mapping[int, InfluenceFunction]) -> Estimates:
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


def _read_split(
    stored: Json, names: tuple[str, ...], arrays: ArrayReader, scores: Mapping[int, InfluenceFunction]
) -> Effects:
    parts = tuple(
        Part(source=scores[part["scores"]], effects=arrays[part["places"]], loading=arrays.matrix(part["loading"]))
        for part in stored["loadings"] or ()
    )
    return Effects(names, arrays[stored["estimates"]], None if stored["loadings"] is None else parts)
