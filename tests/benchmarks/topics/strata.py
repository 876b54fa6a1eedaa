"""Stratified experiments, with the strata as fixed effects and the default errors."""

from dataclasses import dataclass
from functools import partial

import genriesz_df as grr
from tests.benchmarks.cell import Cell, scored
from tests.estimands.fixed_effect_designs import stratified

SECTION = "Strata"
EFFECT = 1.0
SIZES = {
    "pairs": (2,) * 40,
    "strata of four": (4,) * 20,
    "mixed sizes": (2,) * 12 + (3,) * 6 + (4,) * 4 + (8, 8, 16),
    "large strata": (24,) * 4,
}


@dataclass(frozen=True)
class Trial:
    """The effect varies between strata where they are many. Four large ones are the population, and have one effect."""

    design: str
    rows_per_unit: int

    def draw(self, random):
        spread = 0.0 if self.design == "large strata" else 0.5
        return stratified(random, SIZES[self.design], self.rows_per_unit, EFFECT, spread)


def run(covariates, population, random):
    cluster = "village" if population.rows_per_unit > 1 else None
    return {"": scored(grr.ate(f"y ~ d | {covariates} | stratum", population.draw(random), cluster=cluster), EFFECT)}


def cells():
    return [
        Cell(SECTION, f"{design}{clusters}{adjusted}", Trial(design, rows), partial(run, covariates))
        for design in SIZES
        for rows, clusters in ((1, ""), (5, ", clusters"))
        for covariates, adjusted in (("1", ""), ("x", ", a covariate"))
    ]
