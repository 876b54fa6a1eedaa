"""basis="auto" on the designs of the other bases: like them with two folds, and on the harder ones with its five."""

from functools import partial

import genriesz_df as grr
from tests.bases.designs import Design
from tests.benchmarks.cell import Cell, watched

REPLICATIONS = 300


def ate(folds, design, random):
    return {"": watched(grr.ate(design.formula, design.draw(random), basis="auto", folds=folds), 1.0)}


def cell(shape, folds, suffix=""):
    return Cell("Bases", f"basis, auto, {shape}{suffix}", Design(shape), partial(ate, folds), REPLICATIONS)


def cells():
    return [
        *(cell(shape, 2) for shape in ("smooth", "steps", "dummies")),
        *(cell(shape, 5, ", 5 folds") for shape in ("steps", "dummies")),
    ]
