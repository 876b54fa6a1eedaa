"""Robust intervals of an event study, where the true violation of parallel trends lies in the set that they allow."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import genriesz_df as grr
from tests.benchmarks.cell import Cell, verdict

EVENTS = np.arange(-4, 2)
EFFECTS = np.array([0, 0, 0, 0, 1.0, 2.0])


@dataclass(frozen=True)
class Diverging:
    """One cohort, whose untreated outcome leaves the controls' by these `slopes`. Half the clusters are treated."""

    slopes: tuple[float, ...]
    clusters: int = 0
    units: int = 400

    def frame(self, random):
        cluster = np.arange(self.units) % (self.clusters or self.units)
        treated = (cluster % 2)[:, None]
        noise = random.normal(size=(self.units, len(EVENTS)))
        noise += 0.3 * random.normal(size=(cluster.max() + 1, len(EVENTS))).cumsum(axis=1)[cluster]
        columns = {
            "y": treated * (np.cumsum([0, *self.slopes]) + EFFECTS) + noise,
            "d": treated * (EVENTS >= 0),
            "unit": np.arange(self.units)[:, None],
            "cluster": cluster[:, None],
            "time": EVENTS + 5,
        }
        return pd.DataFrame({name: np.broadcast_to(values, noise.shape).ravel() for name, values in columns.items()})


def robust(kind, bound):
    def run(population, random):
        cluster = "cluster" if population.clusters else None
        cells = grr.did("y ~ d", population.frame(random), unit="unit", time="time", cluster=cluster)
        events = cells.aggregate("event")
        verdicts = {}
        for event, truth in ((0, 1.0), ("average", 1.5)):
            low, high = events.trend_sensitivity(kind, bound, event).intervals.iloc[0]
            verdicts[f"event {event}"] = verdict(low <= truth <= high)
        return verdicts

    return run


def cells():
    """At the set's edge the coverage should be 95%, and inside it more."""
    steepest_first = (0.8, 0.1, -0.2, 0.8, 0.8)
    bending = (0.1, 0.2, 0.3, 0.4, 0.5)
    designs = {
        "relative, at the edge": ("relative", 1, Diverging(steepest_first)),
        "relative, at the edge, 12 clusters": ("relative", 1, Diverging((2, 0.1, -0.2, 2, 2), clusters=12)),
        "relative, inside": ("relative", 1, Diverging((0.2, 0.1, -0.2, 0.15, 0.15))),
        "smooth, at the edge": ("smooth", 0.1, Diverging(bending)),
        "smooth, a straight line, 12 clusters": ("smooth", 0, Diverging((0.3,) * 5, clusters=12)),
        "smooth, inside": ("smooth", 0.15, Diverging(bending)),
    }
    return [
        Cell("Trends", name, population, robust(kind, bound)) for name, (kind, bound, population) in designs.items()
    ]
