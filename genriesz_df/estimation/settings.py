"""How the nuisances are to be fitted."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ..bases import Basis
from ..core.progress import Progress
from ..generators import Generator
from ..solvers.newton import Limits


@dataclass(frozen=True)
class Shrinkage:
    """`lam` is None where cross-validation chooses it."""

    lam: float | None = 0.0
    order: float = 2.0


@dataclass(frozen=True)
class Settings:
    """`outcome_model` is the name of a link, a scikit-learn estimator, or None for no model."""

    generator: Generator
    riesz_method: str = "bregman"
    neighbors: int = 1
    basis: Basis | None = None
    outcome_basis: Basis | None = None
    outcome_model: Any = "linear"
    riesz: Shrinkage = field(default_factory=Shrinkage)
    outcome: Shrinkage = field(default_factory=Shrinkage)
    max_smd: float | None = None
    cross_fit: bool = False
    folds: int = 5
    repeats: int = 1
    seed: int = 0
    limits: Limits = field(default_factory=Limits)
    jobs: int | None = None
    progress: Progress = field(default_factory=lambda: Progress(False))
    jackknifes_clusters: bool = False

    @property
    def has_learner(self) -> bool:
        return not (self.outcome_model is None or isinstance(self.outcome_model, str))

    @property
    def is_tuned(self) -> bool:
        return self.riesz.lam is None or self.outcome.lam is None or self.has_learner

    @property
    def has_smooth_penalty(self) -> bool:
        return any(penalty.lam != 0 and penalty.order > 1 for penalty in (self.riesz, self.outcome))

    @property
    def has_users_basis(self) -> bool:
        return any(basis is not None and basis._is_users for basis in (self.basis, self.outcome_basis))

    @property
    def uses_formula_columns(self) -> bool:
        """Whether one whole-sample scaling of the formula's columns serves every model."""
        return self.basis is None and self.outcome_basis is None and not self.has_learner and not self.cross_fit
