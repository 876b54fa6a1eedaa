"""Functionals: each gives its m, and the sign and floor of its α."""

from .base import ArmMeans, Functional, Quantity, Target
from .doses import Derivative
from .traced import Traced, policy_functional

__all__ = ["ArmMeans", "Derivative", "Functional", "Quantity", "Target", "Traced", "policy_functional"]
