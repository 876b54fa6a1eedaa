"""basis="auto"."""

from __future__ import annotations

from typing import Any

from ..bases import Nystroem
from ..matrices import Array


class AutoBasis(Nystroem):
    def _label(self) -> str:
        return "auto"


class AutoRegressor:
    def fit(self, columns: Array, outcome: Array, sample_weight: Array | None = None) -> Any:
        from sklearn.linear_model import RidgeCV

        self.model = RidgeCV().fit(columns, outcome, sample_weight)
        return self

    def predict(self, columns: Array) -> Array:
        return self.model.predict(columns)
