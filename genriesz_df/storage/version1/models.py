"""A file's tagged nodes, and the stored models' features and predictions."""

from __future__ import annotations

import io
import json
import math
import zipfile
from collections.abc import Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ...core.matrices import Array, Matrix, dense, hstack, scale_rows
from ..values import ValueReader

# A file's tagged nodes, as plain namespaces.


Stored = SimpleNamespace  # a node's fields, and its `tag`

FIELDS = {
    "result_set": "results",
    "results": "record estimator sampling cautions aggregation",
    "weighting": "record",
    "aggregation": "kind window",
    "record": "study description ledger left_out row_map request",
    "description": (
        "estimand formula outcome treatment arms generator weighting basis outcome_model cross_fitting "
        "sampling_weights warnings notes restrictions filled"
    ),
    "ledger": "rows incomplete unweighted by_column by_arm",
    "row_map": "index checksums owner period",
    "request": "function formula own keywords outcome",
    "study": "effects pieces means stages timing groups",
    "piece": "cell names contrasts label group period",
    "timing": "treatment cells shares anticipation reference_event",
    "cohort_period": "cohort event lead group",
    "sampling": "cov_type size clusterings regroups",
    "clustering": "name codes count",
    "estimates": "by_estimator",
    "effects": "names values parts",
    "part": "source loading",
    "cell": "columns moments scaling fits estimates covariates",
    "estimate": "values influence",
    "estimator": "name uses_alpha uses_gamma epsilon bernoulli",
    "influence": "fit estimator values extra",
    "stored_influence": "position values extra",
    "fit": "blocks target quantities weights rows representers regressions cross_fitted reports",
    "report": "model arm columns lam iterations violation dropped",
    "equation": "layout points root link propensity",
    "propensity": "sides coefficients root",
    "layout": "for_outcome side source",
    "constant_layout": "for_outcome side source",
    "arms_layout": "for_outcome side source arms own shared contrasts",
    "crossed_layout": "for_outcome side source levels crossed signed",
    "target": "arms population signed differentiates",
    "quantity": "points arm",
    "column_info": "names terms shared reference dummy",
    "moments": "count weight squared_weight mean scatter",
    "scaling": "shift scale",
    "blocks": "items jobs",
    "predicted": "rows terms omega omega_slope omega_at gamma gamma_at clipped",
    "rows": "position weight outcome side cluster fold observed points share",
    "inputs": "terms outcome_terms treatment side",
    "point": "inputs coefficient",
}


def read_root(archive: zipfile.ZipFile) -> Any:
    document = json.loads(archive.read("nodes.json"))
    builders: dict[str, Any] = {tag: partial(_namespace, tag, set(names.split())) for tag, names in FIELDS.items()}
    builders["array"] = partial(_array, archive, {})
    return ValueReader(document["nodes"], builders).read(document["root"])


def _namespace(tag: str, expected: set[str], /, **fields: Any) -> Stored:
    if fields.keys() != expected:
        raise ValueError(f"its {tag!r} differs in the fields {sorted(expected ^ set(fields))}")
    return Stored(tag=tag, **fields)


def _array(archive: zipfile.ZipFile, known: dict[str, Array], /, file: str) -> Array:
    if file not in known:
        known[file] = _read_array(archive, file)
    # A view of its own: `blocks.combine` takes one object in two places to be one column in every block.
    return known[file].view()


def _read_array(archive: zipfile.ZipFile, member: str) -> Array:
    with archive.open(member) as stream:
        # The checksum is tested only at a member's end, so the header must lead exactly there.
        start = io.BytesIO(stream.read(1024))
        np.lib.format.read_magic(start)
        shape, _, dtype = np.lib.format.read_array_header_1_0(start)
        if dtype.hasobject or start.tell() + math.prod(shape) * dtype.itemsize != archive.getinfo(member).file_size:
            raise ValueError(f"{member} is not a plain array of its stated size")
    with archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


# The stored models' features and predictions on one block of rows.


PROBABILITY_MARGIN = 1e-12


def side_rows(rows: Stored, side: int | None) -> slice:
    """A block is sorted by side. None stands for all its rows."""
    if side is None:
        return slice(0, len(rows.side))
    start, stop = np.searchsorted(rows.side, [side, side + 1]).tolist()
    return slice(start, stop)


def sign(target: Stored, side: Array | int) -> Array | float:
    return 2.0 * side - 1 if target.signed and not target.arms else 1.0


def direction(rows: Stored, target: Stored, quantity: Stored) -> Array | float:
    """α / ω for one quantity: the arm's indicator, or the sign."""
    return sign(target, rows.side) if quantity.arm is None else (rows.side == quantity.arm).astype(float)


def functional(rows: Stored, quantity: Stored, at_points: Sequence[Array | float]) -> Array:
    """m(W, f) for each row, from f at each of m's points."""
    total = np.zeros(len(rows.side))
    for number in quantity.points:
        total += rows.points[number].coefficient * at_points[number]
    return total * rows.share


def link_slope(link: str, mean: Array) -> Array | float:
    if link == "linear":
        return 1.0
    return {"logit": mean * (1 - mean), "poisson": mean}[link]


def regression(estimator: Stored, block: Stored, target: Stored) -> tuple[Array | float, Sequence[Array | float]]:
    """The γ of an estimator, observed and at each point. TMLE has moved it by a step along α."""
    if not estimator.uses_gamma:
        return 0.0, (0.0,) * len(block.gamma_at)
    if estimator.epsilon is None:
        return block.gamma, block.gamma_at

    def moved(gamma: Array, omega: Array, side: Array | int) -> Array:
        step = estimator.epsilon[side] * sign(target, side) * omega
        if estimator.bernoulli:
            return expit(logit(np.clip(gamma, PROBABILITY_MARGIN, 1 - PROBABILITY_MARGIN)) + step)
        return gamma + step

    sides = [point.inputs.side for point in block.rows.points]
    at_points = [moved(*parts) for parts in zip(block.gamma_at, block.omega_at, sides, strict=True)]
    return moved(block.gamma, block.omega, block.rows.side), at_points


def features(layout: Stored, inputs: Stored) -> Matrix:
    columns = inputs.outcome_terms if layout.for_outcome else inputs.terms
    if layout.tag == "constant_layout":
        return np.ones((columns.shape[0], 1))
    if layout.tag == "arms_layout":
        return _by_arm(layout, columns, inputs.side)
    if layout.tag == "crossed_layout":
        return _by_treatment(layout, columns, inputs)
    return columns


def feature_sign(layout: Stored, inputs: Stored) -> Array | float:
    """The sign of α that is folded into the features."""
    return 2.0 * inputs.side - 1 if layout.tag == "crossed_layout" and layout.signed else 1.0


def _by_arm(layout: Stored, columns: Matrix, side: Array | int) -> Matrix:
    """Each arm's own columns, then the shared ones: once, or as contrasts of each arm with the control."""
    members = [np.broadcast_to(side == arm, columns.shape[0]).astype(float) for arm in range(layout.arms)]
    own = columns[:, layout.own]
    shared = columns[:, layout.shared]
    parts = [scale_rows(own, member) for member in members]
    parts += [scale_rows(shared, member - members[0]) for member in members[1:]] if layout.contrasts else [shared]
    return hstack(parts)


def _by_treatment(layout: Stored, columns: Matrix, inputs: Stored) -> Matrix:
    """The columns, then each of the treatment's levels times the crossed columns."""
    crossed = columns[:, layout.crossed]
    treatment = dense(inputs.treatment[:, layout.levels])
    matrix = hstack([columns, *(scale_rows(crossed, level) for level in treatment.T)])
    return scale_rows(matrix, 2.0 * np.asarray(inputs.side) - 1) if layout.signed else matrix
