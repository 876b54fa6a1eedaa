"""The ratio of two samples' densities: the representer of one sample's mean, on the other's rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DataError, OverlapError, listed
from ..core.matrices import Array
from ..engine.options import Options, read_options
from ..engine.preparation import prepare
from ..engine.review import poor_balance
from ..engine.stage import Stage
from ..formula.expressions import Expression
from ..formula.model import Model, bind_terms, columns_of
from ..formula.parts import mask_terms
from ..frames.caller import callers_scope
from ..frames.lookup import column_names
from ..frames.reader import Column, Reader
from ..frames.sources import as_frame
from ..functionals import ArmMeans, Target
from ..generators.builtin import WeightRange
from ..keywords import DEFAULTS
from ..learners.features import Features, learn_features
from ..learners.infeasibility import Infeasible
from ..learners.training import Training
from ..learners.weights.balancing import Balancing
from ..learners.weights.index_models import IndexModel
from ..notices.base import issue
from ..notices.log import Log
from ..notices.weights import RatioClipped, RatioColumnsDropped, RatioRowsDropped, RatioUnbalanced
from ..samples.rows import Design, Move, Rows
from ..samples.selection import Roles, Selection, read_sample

_SOURCE = Expression("sample", {"_": Column("the sample")})
_TARGET = Target(("the denominator", "the numerator"), population=1)
DEFAULT_UPPER = 100.0


@dataclass(frozen=True)
class DensityRatio:
    """A fitted ratio. `lam` is the penalty that was used, and `weights` the ratio on the denominator's rows."""

    lam: float
    weights: pd.Series
    _predict: Callable[[Any], pd.Series]

    def predict(self, data: Any) -> pd.Series:
        """The ratio at new rows, on their index; NaN where a row has a missing value."""
        return self._predict(data)

    def __repr__(self) -> str:
        return f"<DensityRatio on {self.weights.count():,} denominator rows, lam={self.lam:g}>"


def density_ratio(
    terms: str,
    numerator: Any,
    denominator: Any,
    *,
    generator: Any = "ukl",
    basis: Any = None,
    riesz_penalty: str = "l2",
    riesz_lam: float | str = "auto",
    seed: int = 0,
    max_iter: int = DEFAULTS["max_iter"],
    tol: float = DEFAULTS["tol"],
) -> DensityRatio:
    """The density of the `numerator` frame over that of the `denominator` frame, in `terms` such as 'x1 + x2'.

    generator='ukl' is KLIEP and 'sq' is LSIF. The keywords are those of `ate`. The ratio averages 1 on the
    denominator's rows.
    """
    log = Log()
    keywords = {"generator": generator, "basis": basis, "riesz_penalty": riesz_penalty, "riesz_lam": riesz_lam}
    keywords |= {"seed": seed, "max_iter": max_iter, "tol": tol, "outcome_model": "none", "cross_fit": True}
    options = read_options(keywords, has_arms=True, signed=True, log=log)
    frames = [as_frame(denominator, "denominator"), as_frame(numerator, "numerator")]
    model, reader = _stacked(terms, frames, log)
    sample, dropped = read_sample(Selection(reader, model, Roles()))
    sample = replace(sample, arm=sample.treatment.astype(np.int8))
    if dropped.incomplete:
        log.tell(RatioRowsDropped(dropped.incomplete, dropped.columns_text))

    whole = prepare(Stage(sample, ArmMeans(_TARGET), ()), options, log)[0]
    share = whole.share(0)
    features, ratio = _fit(whole, options, share)
    design = Design.fit(sample, with_treatment=False)
    design.check_row_wise(sample.table, None, "on new rows")
    predict = partial(_predict, design, features, ratio)
    if ratio.report.dropped:
        log.tell(RatioColumnsDropped(ratio.report.dropped))
    weights = predict(frames[0])
    _review_balance(whole, weights.to_numpy(), log)
    for notice in log.cautions:
        issue(notice)
    return DensityRatio(ratio.report.lam / share, weights, predict)


def _fit(whole: Training, options: Options, share: float) -> tuple[Features, IndexModel]:
    """With τ scaled by the denominator's `share`, α is the ratio itself, and λ shrinks with the objective."""
    learner = options.riesz
    assert isinstance(learner, Balancing)
    if learner.shrinkage.lam:
        learner = replace(learner, shrinkage=replace(learner.shrinkage, lam=learner.shrinkage.lam * share))
    blocks = whole.blocks.map(lambda rows: replace(rows, share=rows.share * share))
    features = learn_features(blocks, whole.columns, _TARGET, whole.uses, whole.seed)
    training = whole.on(blocks.map(features), features.columns)
    try:
        return features, learner.fit_layout(training, training.arm_layouts(False)[0], WeightRange(0.0, DEFAULT_UPPER))
    except Infeasible as failure:
        cause = (
            "its floor and upper bound must enclose 1"
            if failure.bounded
            else f"the numerator reaches beyond the denominator in {listed(failure.terms, quote=False)}"
        )
        raise OverlapError(
            f"No ratio of this generator fits: {cause}. Use riesz_lam='cv', fewer terms, or another generator.",
            failure.terms,
        ) from None


def _predict(design: Design, features: Features, ratio: IndexModel, data: Any) -> pd.Series:
    frame = as_frame(data)
    reader = Reader(frame, {}, Log())
    reader.adopt("the sample", np.zeros(len(frame)))
    selection = Selection(reader, design.model, Roles())
    complete = selection.complete_rows()[0]
    values = np.full(len(frame), np.nan)
    clipped = 0
    for rows in design.blocks(selection.sample(complete), [Move(None, 1.0, 0)], None) if len(complete) else ():
        index = ratio.layout.features(features(rows).observed) @ ratio.coefficients
        held = ratio.clip(index)
        values[rows.position] = ratio.loss.slope(held)
        clipped += int(np.count_nonzero(np.abs(held - index) > 1e-9))
    if clipped:
        issue(RatioClipped(clipped))
    return pd.Series(values, index=frame.index, name="density_ratio")


def _review_balance(whole: Training, ratio: Array, log: Log) -> None:
    def weighted_sums(rows: Rows) -> Array:
        own = rows.of_side(0)
        return rows.observed.terms[own].T @ ratio[rows.position[own]]

    moments = whole.moments
    smd = np.abs(whole.blocks.sum(weighted_sums) / np.nansum(ratio) - moments.mean[1]) / moments.smd_scale(1)
    if smd.max() > poor_balance(moments.count):
        log.tell(RatioUnbalanced(whole.columns.terms.names[int(smd.argmax())], float(smd.max())))


def _stacked(terms: str, frames: list[pd.DataFrame], log: Log) -> tuple[Model, Reader]:
    """The terms, bound to the denominator's rows followed by the numerator's."""
    shared = [name for name in column_names(frames[0]) if name in column_names(frames[1])]
    readers = [Reader(frame.iloc[:0], callers_scope(), Log()) for frame in frames]
    masked = mask_terms(terms, readers[0].names | readers[1].names)
    for reader in readers:
        factors = [
            factor
            for term in bind_terms(masked, reader, set(column_names(reader.frame)) - set(shared))
            for factor in term.factors
        ]
    names = dict.fromkeys(column.name for column in columns_of(factors))
    if not all(map(len, frames)):
        raise DataError("The numerator and the denominator must both have rows.")
    parts = [Reader(frame, {}, log) for frame in frames]
    stacked = pd.DataFrame(
        {name: pd.concat([part.series(name) for part in parts], ignore_index=True) for name in names},
        index=pd.RangeIndex(sum(map(len, frames))),
    )
    reader = Reader(stacked, callers_scope(), log)
    reader.adopt("the sample", np.repeat([0.0, 1.0], [len(frame) for frame in frames]))
    return Model((), _SOURCE, bind_terms(masked, reader)), reader
