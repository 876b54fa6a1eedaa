"""basis="auto" on the designs of the other bases, and like them with two folds."""

import genriesz_df as grr
from tests.bases.designs import Design
from tests.benchmarks.cell import Cell, watched

REPLICATIONS = 300


def ate(design, random):
    return {"": watched(grr.ate(design.formula, design.draw(random), basis="auto", folds=2), 1.0)}


def cells():
    shapes = ("smooth", "steps", "dummies")
    return [Cell("Bases", f"basis, auto, {shape}", Design(shape), ate, REPLICATIONS) for shape in shapes]
