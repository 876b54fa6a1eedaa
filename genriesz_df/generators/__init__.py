"""Bregman generators, and the losses in the index that they lead to."""

from .builtin import BKL, BP, NAMED, PU, SQ, UKL, Generator, Loss
from .custom import Bregman

__all__ = ["BKL", "BP", "NAMED", "PU", "SQ", "UKL", "Bregman", "Generator", "Loss"]
