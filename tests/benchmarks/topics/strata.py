"""Stratified experiments, with the strata as fixed effects and the default errors."""

from dataclasses import dataclass
from functools import partial

import genriesz_df as grr
from tests.benchmarks.cell import Cell, scored
from tests.designs.fixed_effect_designs import stratified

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


@dataclass(frozen=True)
class VillageEffects(Trial):
    """The villages are the draws from the population, as errors clustered on them assume."""

    def draw(self, random):
        data = stratified(random, SIZES[self.design], self.rows_per_unit, EFFECT, 0.0)
        own = 0.5 * random.normal(size=data.village.max() + 1)
        return data.assign(y=data.y + data.d * own[data.village])


def run(covariates, population, random, cluster="village"):
    cluster = cluster if population.rows_per_unit > 1 else None
    return {"": scored(grr.ate(f"y ~ d | {covariates} | stratum", population.draw(random), cluster=cluster), EFFECT)}


def cells():
    found = [
        Cell(SECTION, f"{design}{clusters}{adjusted}", Trial(design, rows), partial(run, covariates))
        for design in SIZES
        for rows, clusters in ((1, ""), (5, ", clusters"))
        for covariates, adjusted in (("1", ""), ("x", ", a covariate"))
    ]
    for covariates, adjusted in (("1", ""), ("x", ", a covariate")):
        name = f"mixed sizes, clusters{adjusted}"
        by_village = VillageEffects("mixed sizes", 5)
        found.append(Cell(SECTION, f"{name}; effects vary by village", by_village, partial(run, covariates)))
        on_strata = partial(run, covariates, cluster="stratum")
        found.append(Cell(SECTION, f"{name}; clustered on strata", Trial("mixed sizes", 5), on_strata))
    return found
