"""Functionals: each gives its m, and the sign and floor of its α."""

from .arm_means import ArmMeans
from .base import Functional, Quantity, Target
from .derivative import Derivative
from .traced import Traced, policy_functional

__all__ = ["ArmMeans", "Derivative", "Functional", "Quantity", "Target", "Traced", "policy_functional"]
