"""Feature maps built on the formula's columns."""

from .base import Basis, Examples, FeatureMap
from .builtin import Catchment, ForestLeaves, Nystroem, Polynomial, RandomFourier
from .external import TorchEmbedding, as_basis

__all__ = [
    "Basis",
    "Catchment",
    "Examples",
    "FeatureMap",
    "ForestLeaves",
    "Nystroem",
    "Polynomial",
    "RandomFourier",
    "TorchEmbedding",
    "as_basis",
]
