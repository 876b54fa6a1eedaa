"""The format's version, its tag for each class, and the steps from older versions.

A saved file must open in every later release. So a tag is never renamed or reused, though its class may move or be
renamed. To add, drop or rename a field of a class below, or to change what one means:

1. raise `VERSION`;
2. add to `MIGRATIONS` a function that turns the last version's nodes into the new version's;
3. write the new version's test files with `python -m tests.results.write_saved`, and keep the old ones.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from ...bases import Catchment, ForestLeaves, Nystroem, Polynomial, RandomFourier
from ...core.blocks import Blocks
from ...engine.driver import Cell, Estimate
from ...engine.estimators import Estimator
from ...engine.influence import Fit, Influence, StoredInfluence
from ...learners.layouts import ArmsLayout, ConstantLayout, CrossedLayout, Layout
from ...engine.predicted import Predicted
from ...learners.programs import Report
from ...learners.weights.program import Equation, Propensity
from ...formula.encoding import ColumnInfo
from ...frames.dropped_rows import DroppedRows
from ...frames.row_map import RowMap
from ...functionals import Quantity, Target
from ...generators import BKL, BP, PU, SQ, UKL
from ...inference.covariance import Clustering, Sampling
from ...inference.effects import Effects, Estimates, Part
from ...samples.moments import Moments, Scaling
from ...samples.rows import Inputs, Point, Rows
from ...estimands.run import Request
from ...studies.study import CohortPeriod, Piece, Study, Timing
from ..collection import ResultSet
from ..record import Description, Record
from ..results import Aggregation, Results
from ..weighting import Weighting

Node = dict[str, Any]  # {"type": tag, "fields": {name: JSON}}

VERSION = 1

# MIGRATIONS[n] changes version n's nodes into version n + 1's, in place. It may append nodes, and never moves one.
MIGRATIONS: dict[int, Callable[[list[Node]], None]] = {}

CLASSES: dict[str, type] = {
    "result_set": ResultSet,
    "results": Results,
    "weighting": Weighting,
    "aggregation": Aggregation,
    "record": Record,
    "description": Description,
    "ledger": DroppedRows,
    "row_map": RowMap,
    "request": Request,
    "study": Study,
    "piece": Piece,
    "timing": Timing,
    "cohort_period": CohortPeriod,
    "sampling": Sampling,
    "clustering": Clustering,
    "estimates": Estimates,
    "effects": Effects,
    "part": Part,
    "cell": Cell,
    "estimate": Estimate,
    "estimator": Estimator,
    "influence": Influence,
    "stored_influence": StoredInfluence,
    "fit": Fit,
    "report": Report,
    "equation": Equation,
    "propensity": Propensity,
    "layout": Layout,
    "constant_layout": ConstantLayout,
    "arms_layout": ArmsLayout,
    "crossed_layout": CrossedLayout,
    "target": Target,
    "quantity": Quantity,
    "column_info": ColumnInfo,
    "moments": Moments,
    "scaling": Scaling,
    "blocks": Blocks,
    "predicted": Predicted,
    "rows": Rows,
    "inputs": Inputs,
    "point": Point,
    "generator_sq": SQ,
    "generator_ukl": UKL,
    "generator_bkl": BKL,
    "generator_bp": BP,
    "generator_pu": PU,
    "basis_polynomial": Polynomial,
    "basis_random_fourier": RandomFourier,
    "basis_nystroem": Nystroem,
    "basis_forest_leaves": ForestLeaves,
    "basis_catchment": Catchment,
}

TAGS = {kind: tag for tag, kind in CLASSES.items()}


def field_names(kind: Any) -> tuple[str, ...]:
    """The keywords that build a registered class."""
    if kind is ResultSet:
        return ("results",)
    if kind is Blocks:
        return ("items", "jobs")
    if issubclass(kind, Weighting):
        return tuple(name.removeprefix("_") for name in kind._STATE)
    return tuple(field.name for field in dataclasses.fields(kind) if field.init)


def fields_of(value: Any) -> dict[str, Any]:
    if isinstance(value, ResultSet):
        return {"results": list(value.values())}
    prefix = "_" if isinstance(value, Weighting) else ""
    return {name: getattr(value, prefix + name) for name in field_names(type(value))}
