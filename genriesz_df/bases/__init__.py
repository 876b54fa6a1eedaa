"""Feature maps built on the formula's columns."""

from .base import Basis, Examples, FeatureMap
from .external import TorchEmbedding, as_basis
from .kernels import Nystroem, RandomFourier
from .partitions import Catchment, ForestLeaves
from .polynomial import Polynomial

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
