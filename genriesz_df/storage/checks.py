"""That a record from a file hangs together, so that a bad file fails as it is loaded and not in some later table."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from ..core.matrices import Array
from ..data.frames.rows import RowMap
from ..data.samples.moments import Moments
from ..inference.effects import Estimates, InfluenceFunction, ResidualTerm, ScoreBlock
from ..inference.leverage import Leverage, MeanLeverage
from ..record.fit import Fit, PredictedRows
from ..record.record import Record, used_positions


def check_records(records: Sequence[Record], is_family: bool) -> None:
    outcomes = {record.description.outcome for record in records}
    _require(len(outcomes) == len(records) > 0 and (is_family or len(records) == 1), "the outcomes")
    for record in records:
        _Checker(record).check()


class _Checker:
    def __init__(self, record: Record) -> None:
        self.record = record
        self.size = 0 if record.row_map is None else record.row_map.size
        self._quantities: dict[InfluenceFunction, int] = {}
        self._in_range: set[tuple[int, int]] = set()  # estimators and cells share most of their arrays

    def check(self) -> None:
        record = self.record
        _check_words(record)
        _require(len(record.fits) > 0, "the fits")
        if record.row_map is not None:
            _check_row_map(record.row_map)
        for fit in record.fits:
            self._check_fit(fit)
        shares = None if record.timing is None else record.timing.shares
        derived = None if record.derivation is None else record.derivation.effects
        for estimates in (record.effects, record.means, record.stages, shares, derived):
            if estimates is not None:
                self._check_estimates(estimates)
        if record.stages is not None:
            _require(len(record.stages.names) == 2 * len(record.effects.names), "the stages")
        _require(len(record.sample_means) in (0, len(record.effects.names)), "the sample's means")
        if record.timing is not None:
            _require(len(record.timing.cells) == len(record.effects.names) == len(record.fits), "the cells")
            _require(len(record.timing.cohorts) == len(record.timing.shares.names), "the cohorts")
        if record.covariance is not None:
            self._check_covariance()
            self._check_reported()

    def _check_covariance(self) -> None:
        covariance = self.record.covariance
        assert covariance is not None
        ways = {"CRV1": (1, 2), "CRV2": (1,), "CRV3": (1,)}.get(covariance.name, (0,))
        _require(covariance.size == self.size and len(covariance.clusterings) in ways, "the standard errors")
        for way in covariance.clusterings:
            _require(isinstance(way.name, str) and way.count > 1 and way.outside >= 0, "the clusters")
            if self.size:
                assert way.codes is not None
                _shaped("the clusters", (self.size,), way.codes)
                codes = way.codes[used_positions(self.record.fits, self.size)]
                _require(codes.dtype.kind in "iu" and codes.min() >= 0, "the clusters")
                _require(way.count <= len(codes), "the clusters")

    def _check_reported(self) -> None:
        record = self.record
        for (table, estimator), inference in record.inferences.items():
            estimates = record.reported if table == "effects" else getattr(record, table)
            _require(estimator in estimates.by_estimator and inference.names == estimates.names, "the estimates")
            _shaped("the estimates", (len(inference.names),), inference.values, inference.variances)
        _require(record.estimator in record.effects.by_estimator, "the estimators")
        _require(bool(np.isfinite(record.inference().errors).all()), "the standard errors")

    def _check_estimates(self, estimates: Estimates) -> None:
        names = estimates.names
        _texts("the effects' names", names)
        _require(len({len(splits) for splits in estimates.by_estimator.values()}) == 1, "the splits")
        for splits in estimates.by_estimator.values():
            for effects in splits:
                _require(effects.names == names, "the effects' names")
                _shaped("the estimates", (len(names),), effects.values)
                for part in effects.parts or ():
                    self._within("the effects' places", part.effects, len(names))
                    _shaped("the loadings", (self._quantities_of(part.source), len(part.effects)), part.loading)

    def _quantities_of(self, source: InfluenceFunction) -> int:
        if source not in self._quantities:
            blocks = source.blocks.value.collect()
            _require(bool(blocks) == bool(self.size), "the scores")
            quantities = np.shape(blocks[0].influence if blocks else source.extra)[1]  # type: ignore[arg-type]
            _shaped("the covariances", (quantities, quantities), source.extra)
            _shaped("the degrees of freedom", (quantities,), source.degrees)
            for block in blocks:
                self._check_scores(block, quantities)
            self._quantities[source] = quantities
        return self._quantities[source]

    def _check_scores(self, block: ScoreBlock, quantities: int) -> None:
        rows = len(block.position)
        self._within("the rows' positions", block.position, self.size)
        _shaped("the scores", (rows,), block.weight, block.target_share)
        _shaped("the scores", (rows, quantities), block.influence, block.plug_in, block.recentring)
        for term in block.terms:
            _require(0 <= term.quantity < quantities, "the residuals")
            self._check_term(term, rows)

    def _check_term(self, term: ResidualTerm, of_rows: int) -> None:
        if isinstance(term.rows, slice):
            _require(0 <= term.rows.start <= term.rows.stop <= of_rows, "the residuals")
            rows = term.rows.stop - term.rows.start
        else:
            self._within("the residuals", term.rows, of_rows)
            rows = len(term.rows)
        _shaped("the residuals", (rows,), term.loading, term.residual)
        for hat in (term.hat, term.sample_hat):
            if hat is not None:
                self._check_hat(hat, rows)

    def _check_hat(self, hat: Leverage | MeanLeverage, rows: int) -> None:
        if isinstance(hat, Leverage):
            _shaped("the residuals", (rows,), hat.weight, hat.curvature, hat.level, hat.level_root)
            _require(hat.root.ndim == 2 and hat.features.shape == (rows, len(hat.root)), "the models' features")
        else:
            _shaped("the residuals", (rows,), hat.group, hat.mass)
            self._within("the residuals", hat.group, self.size)

    def _check_fit(self, fit: Fit) -> None:
        target = fit.target
        sides = target.sides
        columns = fit.columns
        width = len(columns.names)
        _texts("the fits' names", (fit.label, fit.group, *fit.names, *target.arms, *columns.names))
        _require(target.population is None or target.population in range(sides), "the arms")
        _require(target.unobserved in ("", "missing", "sample", "means"), "the target population")
        _shaped("the contrasts", (len(fit.names), len(target.quantity_arms)), fit.contrasts)
        _shaped("the columns", (width,), columns.is_reference, columns.is_covariate)
        _check_moments(columns.before, sides, width)
        if target.arms:
            assert columns.after is not None
            _check_moments(columns.after.value, sides, width)
        elif columns.supply is not None:
            _shaped("the columns", (2, width), columns.supply.value)
        summary = fit.weights.value
        by_side = (summary.rows, summary.ess, summary.largest_share, summary.negative_rows, summary.negative_share)
        _shaped("the weights' summaries", (target.weighted_sides,), *by_side, fit.outcome_rmse.value)
        if fit.riesz_loss is not None:
            _shaped("the Riesz loss", (target.weighted_sides,), fit.riesz_loss)
        _require((fit.rows is not None) == (fit.predictions is not None) == bool(self.size), "the rows")
        if fit.predictions is not None:
            blocks = fit.predictions.collect()
            _require(sum(len(block.rows) for block in blocks) == fit.counts.sum(), "the rows")
            for block in blocks:
                self._check_rows(fit, block)
        for positions, folds in fit.folds:
            self._within("the folds", positions, self.size)
            _shaped("the folds", positions.shape, folds)
        if fit.scores is not None:
            _require(self._quantities_of(fit.scores) == len(target.quantity_arms), "the scores")

    def _check_rows(self, fit: Fit, block: PredictedRows) -> None:
        rows = block.rows
        count = len(rows.position)
        self._within("the rows' positions", rows.position, self.size)
        self._within("the rows' arms", rows.side, fit.target.sides)
        _require(not (rows.side[1:] < rows.side[:-1]).any(), "the rows' arms")
        by_row = (rows.weight, rows.side, rows.share, rows.omega, rows.fold, block.outcome, block.gamma)
        _shaped("the rows", (count,), *by_row)
        _shaped("the columns", (count, len(fit.columns.names)), rows.columns)
        _shaped("the predictions", (count, len(fit.target.arms)), block.gamma_by_arm)
        _shaped("the predictions", (count, len(fit.target.quantity_arms)), block.m_gamma, block.m_alpha)

    def _within(self, what: str, places: Array, size: int) -> None:
        if (id(places), size) not in self._in_range:
            _require(places.ndim == 1 and places.dtype.kind in "iu", what)
            _require(not len(places) or (places.min() >= 0 and places.max() < size), what)
            self._in_range.add((id(places), size))


def _check_words(record: Record) -> None:
    described = [value for value in astuple(record.description) if not isinstance(value, tuple)]
    _texts("the description", (*described, *record.description.arms, *record.groups))
    _texts("the warnings and notes", (str(notice) for notice in (*record.cautions, *record.notes)))
    account = record.account
    counts = (*account.left_out.values(), *account.filled.values(), *account.missing.by_column.values())
    _require(all(isinstance(count, (int, np.integer)) for count in counts), "the counts of rows")


def _check_row_map(row_map: RowMap) -> None:
    _require(row_map.index.ndim == 1 and (row_map.owner is None) == (row_map.period is None), "the index")
    _shaped("the panel's units", (len(row_map.index),), row_map.owner, row_map.period)
    if row_map.owner is not None:
        _require(row_map.owner.dtype.kind == "i" and row_map.owner.min() >= -1, "the panel's units")


def _check_moments(moments: Moments, sides: int, width: int) -> None:
    _shaped("the moments", (sides,), moments.count, moments.weight, moments.squared_weight)
    _shaped("the moments", (sides, width), moments.mean, moments.scatter)


def _shaped(what: str, shape: tuple[int, ...], *arrays: Any) -> None:
    """None stands for what is absent, and a number for the same value on every row."""
    for array in arrays:
        if array is None or isinstance(array, float):
            continue
        if array.shape != shape or array.dtype.kind not in "biuf":
            _require(False, what)


def _texts(what: str, values: Iterable[Any]) -> None:
    _require(all(isinstance(value, str) for value in values), what)


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise ValueError(f"the rest of it does not agree with {what}")
