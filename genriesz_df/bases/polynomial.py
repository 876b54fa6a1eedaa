"""Powers and products of the columns."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from ..core.checks import check_count
from ..core.errors import GRRError
from ..core.limits import MAX_COLUMNS, check_memory
from ..core.matrices import Array
from ..core.progress import pulse
from .base import Basis, Examples, FeatureMap, Scaler, is_two_valued


@dataclass(frozen=True)
class Polynomial(Basis):
    """Every product of the formula's columns up to `degree`, without powers of two-valued columns."""

    _flexible = False
    degree: int = 2

    def __post_init__(self) -> None:
        check_count("degree", self.degree)

    def _fit(self, examples: Examples) -> FeatureMap:
        columns, width = examples.columns, len(examples.names)
        count = math.comb(width + self.degree, self.degree) - 1
        if count > MAX_COLUMNS:
            raise GRRError(
                f"{self!r} of {width:,} columns has {count:,} features, and the limit is {MAX_COLUMNS:,}. "
                "Lower the degree, or use basis=grr.Nystroem()."
            )
        check_memory(len(columns) * count, count, repr(self))
        scaler = Scaler.fit(columns, examples.weight)
        two_valued = is_two_valued(columns)
        monomials = [
            factors
            for degree in range(1, self.degree + 1)
            for factors in combinations_with_replacement(range(width), degree)
            if not any(two_valued[factor] and power > 1 for factor, power in Counter(factors).items())
        ]
        return FeatureMap(
            partial(_products, scaler, monomials),
            tuple(":".join(examples.names[i] for i in factors) for factors in monomials),
        )


def _products(scaler: Scaler, monomials: list[tuple[int, ...]], rows: Array) -> Array:
    scaled = np.asfortranarray(scaler(rows))
    features = np.empty((len(rows), len(monomials)), order="F")
    for place, factors in enumerate(monomials):
        pulse()
        features[:, place] = scaled[:, factors].prod(axis=1)
    return features
