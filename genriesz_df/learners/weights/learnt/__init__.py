"""Representers learnt by boosting, forests and networks, on the Bregman–Riesz loss itself."""

from .boost import RieszBoost
from .forest import RieszForest
from .learner import LearntWeights
from .loss import Method
from .net import RieszNet

__all__ = ["LearntWeights", "Method", "RieszBoost", "RieszForest", "RieszNet"]
