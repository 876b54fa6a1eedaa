"""Every basis, where the confounding is smooth, comes in steps, or lies beside 40 dummies.

To keep the study short, there are two folds and the bases are about half their default size. Both add to the bias.
"""

from functools import partial

import genriesz_df as grr
from tests.bases.designs import Design
from tests.benchmarks.cell import Cell, watched
from tests.flexible import network

REPLICATIONS = 300


def _splines(design):
    from sklearn.compose import make_column_transformer
    from sklearn.preprocessing import SplineTransformer

    return make_column_transformer((SplineTransformer(), [0, 1, 2, 3]), remainder="passthrough")


BASES = {
    "Polynomial": lambda design: grr.Polynomial(),
    "RandomFourier": lambda design: grr.RandomFourier(50),
    "Nystroem": lambda design: grr.Nystroem(50),
    "ForestLeaves": lambda design: grr.ForestLeaves(10),
    "Catchment": lambda design: grr.Catchment(50),
    "TorchEmbedding": lambda design: grr.TorchEmbedding(network(design.columns, 48)),
    "SplineTransformer": _splines,
}


def ate(name, design, random):
    keywords = {"folds": 2}
    if name == "Polynomial":  # which is not cross-fitted, and would have a thousand features with the dummies'
        keywords = {"interact": "x1 + x2 + x3 + x4"}
    return {"": watched(grr.ate(design.formula, design.draw(random), basis=BASES[name](design), **keywords), 1.0)}


def cells():
    return [
        Cell("Bases", f"basis, {name}, {shape}", Design(shape), partial(ate, name), REPLICATIONS)
        for shape in ("smooth", "steps", "dummies")
        for name in BASES
    ]
