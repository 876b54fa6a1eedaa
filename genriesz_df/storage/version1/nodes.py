"""A file's tagged nodes, as plain namespaces."""

from __future__ import annotations

import io
import json
import math
import zipfile
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...core.matrices import Array
from ..values import ValueReader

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
