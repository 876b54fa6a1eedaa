"""Outcome models in which an arm takes from the other arms what its own rows cannot tell."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ... import messages
from ...bases import Basis
from ...core.blocks import Span
from ...core.matrices import Array
from ...core.notices import Log
from ...data.samples.rows import Inputs
from ...generators.builtin import Quadratic
from ...record.fit import OUTCOME_MODEL
from ..base import OutcomeLearner, Regression
from ..features import Features, FeatureUses, learn_features
from ..glm import GLM
from ..infeasibility import infeasible, terms_along
from ..layouts import ArmsLayout
from ..problems import Likelihood
from ..rank import Rank, exposure
from ..training import Training
from .completion import NO_MOVE, CompletedLayout, completed, copy_numbers, idle_columns, spread_within_terms


def borrowing(learner: OutcomeLearner | None) -> OutcomeLearner | None:
    """The same model wherever each arm identifies its own. A flexible basis has no columns to speak of."""
    if learner is None or (learner.basis is not None and learner.basis._flexible):
        return learner
    if isinstance(learner, GLM):
        return BorrowingGLM(learner.link, learner.basis, learner.shrinkage)
    return BorrowingLearner(learner)


@dataclass(frozen=True)
class JointModel:
    """A linear index for all the arms. `terms` are those that some arm takes from the others."""

    layout: CompletedLayout
    terms: tuple[str, ...]
    idle: tuple[str, ...]

    @classmethod
    def of(cls, training: Training) -> JointModel:
        """Where its rows leave a term's coefficients open, an arm's are as near to the other arms' as can be.

        So a category that it lacks has the mean effect of the other categories, whichever is the reference.
        """
        info = training.columns.outcome_terms
        rank = _rank(training, info.shared)
        arm_of = copy_numbers(rank.layout)
        is_own = ~info.shared[rank.layout.source]
        widths = np.bincount(arm_of[rank.columns], is_own[rank.columns], training.target.weighted_sides)
        # An arm with a coefficient for each row has no residual to measure its noise, so it takes all its slopes.
        is_saturated = (widths >= training.counts[: len(widths)]) & (widths > 1)
        is_saturated &= np.arange(training.target.weighted_sides) != training.target.unweighted_arm
        if is_saturated.any():
            rank = _rank(training, np.arange(len(info.names)) > 0)
        layout, open_directions = completed(training, rank, _differences_between_arms(training, rank))
        _refuse_open_effect(training, rank, open_directions)
        terms = list(info.terms[1:]) if is_saturated.any() else []
        for direction in rank.unidentified.T:
            terms += terms_along(training, rank.layout, direction)
        return cls(layout, tuple(dict.fromkeys(terms)), idle_columns(training, layout, rank))


def _rank(training: Training, is_shared: Array) -> Rank:
    arms = training.target.weighted_sides
    own = np.flatnonzero(~is_shared)
    shared = np.flatnonzero(is_shared)
    layout = ArmsLayout(True, None, np.concatenate([np.tile(own, arms), shared]), arms, own, shared, contrasts=False)
    program = Likelihood(OUTCOME_MODEL, layout, Quadratic(), training.points_of(layout), lambda rows: rows.outcome, 0.0)
    return program.rank(training, penalised=False)


def _differences_between_arms(training: Training, rank: Rank) -> Array:
    """The cost that adds up, over the terms, how much their part of the index differs between the arms."""
    layout = rank.layout
    arm = copy_numbers(layout)
    is_own = np.bincount(layout.source)[layout.source] > 1
    weights = training.weights[: training.target.weighted_sides]
    share = weights / weights.sum()
    between = np.diag(share) - np.outer(share, share)
    return np.asarray(spread_within_terms(training, layout) * between[np.ix_(arm, arm)] * np.outer(is_own, is_own))


def _refuse_open_effect(training: Training, rank: Rank, directions: Array) -> None:
    """Terms that give away the arm leave no way to tell its effect from theirs."""
    if not directions.size:
        return
    layout = rank.layout
    moves = training.blocks.sum(
        lambda rows: rows.weight @ exposure(layout, training.points_of(layout), rows, directions)
    )
    is_open = moves / training.total > NO_MOVE**2
    if is_open.any():
        terms = terms_along(training, layout, np.abs(directions[:, is_open]).max(axis=1))
        raise infeasible(
            training, layout, terms, None, fixes_arm=True, too_wide=len(rank.columns) >= training.count(None)
        )


def _is_wide(training: Training) -> bool:
    """Whether the columns outnumber an arm's rows. A penalty or a learner has its own answer to that."""
    modelled = np.arange(training.target.weighted_sides) != training.target.unweighted_arm
    return bool(
        np.count_nonzero(~training.columns.outcome_terms.reference) >= training.counts[np.flatnonzero(modelled)].min()
    )


def scaled_columns(training: Training, basis: Basis | None = None) -> tuple[Training, Features]:
    """The same rows with the outcome's columns scaled for a linear model, and the map that does it."""
    uses = FeatureUses(None, basis, has_outcome_model=True)
    features = learn_features(training.blocks, training.columns, training.target, uses, training.seed)
    return training.on(training.blocks.map(features), features.columns), features


class BorrowingGLM(GLM):
    """One regression for all the arms where any of them borrows, so that the lender's noise enters the influence."""

    def fit(self, training: Training, log: Log) -> tuple[Regression, ...]:
        if training.columns.levels or (self.shrinkage.lam != 0 and _is_wide(training)):
            return super().fit(training, log)
        joint = JointModel.of(training)
        if not joint.terms:
            return super().fit(training, log)
        log.tell(messages.coefficients_borrowed(joint.terms))
        regression = self._fit_layout(training, joint.layout, log)
        return (replace(regression, report=replace(regression.report, dropped=joint.idle)),)


@dataclass(frozen=True)
class BorrowingLearner(OutcomeLearner):
    """For a row outside an arm's span, the other arms' predictions plus a linear model's difference from them."""

    learner: OutcomeLearner

    is_users = True

    def __post_init__(self) -> None:
        for name in ("basis", "is_flexible", "in_own_units"):
            object.__setattr__(self, name, getattr(self.learner, name))

    def fit(self, training: Training, log: Log) -> tuple[Regression, ...]:
        regressions = self.learner.fit(training, log)
        if _is_wide(training):
            return regressions
        scaled, features = scaled_columns(training)
        joint = JointModel.of(scaled)
        if not joint.terms:
            return regressions
        log.tell(messages.coefficients_borrowed(joint.terms))
        layout = joint.layout
        linear = GLM()._fit_layout(scaled, layout, Log()).function
        arms = range(training.target.weighted_sides)

        def function(inputs: Inputs, side: Array | int) -> Array:
            at = [replace(inputs, side=arm) for arm in arms]
            learnt = np.array([regressions[arm % len(regressions)].function(at[arm]) for arm in arms])
            at = [features.of(one) for one in at]
            fitted = np.array([linear(one) for one in at])
            knows = np.array([~layout.moves(layout.base.features(one)).any(axis=1) for one in at])
            lent = fitted + ((learnt - fitted) * knows).sum(axis=0) / np.maximum(knows.sum(axis=0), 1)
            if self.predicts_probability:
                lent = np.clip(lent, 0, 1)
            return np.asarray(np.where(knows, learnt, lent)[side, np.arange(learnt.shape[1])])

        return tuple(
            replace(one, function=lambda inputs: function(inputs, inputs.side), equation=None) for one in regressions
        )

    def check_range(self, label: str, span: Span, non_binary: int) -> None:
        self.learner.check_range(label, span, non_binary)

    @property
    def label(self) -> str:
        return self.learner.label

    @property
    def predicts_probability(self) -> bool:
        return self.learner.predicts_probability
