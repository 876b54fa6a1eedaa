"""grr.ols and grr.iv: strong and weak instruments, and a hundred judges. Every effect is 1."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import genriesz_df as grr
from tests.benchmarks.cell import Cell, scored, verdict


@dataclass(frozen=True)
class Amounts:
    """The noise grows with the first instrument. `f` is about the first stage's F."""

    instruments: int
    f: float
    clusters: int = 0
    n: int = 1000

    def draw(self, random):
        cluster = np.arange(self.n) % (self.clusters or self.n)

        def noise(*shape):
            return (random.normal(size=(self.n, *shape)) + random.normal(size=(self.n, *shape))[cluster]) / 2**0.5

        z, x, hidden = noise(self.instruments), noise(), noise()
        d = z.sum(axis=1) * np.sqrt(self.f / self.n) + x + 0.8 * hidden + 0.6 * noise()
        y = d + x + hidden * np.sqrt(0.5 + z[:, 0] ** 2 / 2)
        return pd.DataFrame({"y": y, "d": d, "x": x, "g": cluster} | {f"z{at}": own for at, own in enumerate(z.T)})


@dataclass(frozen=True)
class Judges:
    """A hundred, in ten courts. Cases come to them in batches, which share what is hidden."""

    leniency: float
    batch: int = 1
    n: int = 3000

    def draw(self, random):
        batch = np.arange(self.n) // self.batch
        judge = random.integers(100, size=self.n)[batch]
        x, hidden = (
            random.normal(size=self.n),
            (random.normal(size=self.n) + random.normal(size=self.n)[batch]) / 2**0.5,
        )
        index = self.leniency * random.normal(size=100)[judge] + x / 2 + 0.7 * hidden + 0.7 * random.normal(size=self.n)
        y = (index > 0) + x + judge // 10 + hidden
        return pd.DataFrame({"y": y, "d": (index > 0) * 1, "x": x, "judge": judge, "court": judge // 10, "g": batch})


def amounts(method, population, random):
    instruments = [f"z{at}" for at in range(population.instruments)]
    cluster = "g" if population.clusters else None
    result = grr.iv("y ~ d | x", population.draw(random), instrument=instruments, method=method, cluster=cluster)
    found = {"": scored(result, 1), "Anderson–Rubin": verdict(1 in result.anderson_rubin())}
    if population.instruments > 1 and population.f > 100:
        found["overidentification"] = verdict(result.overidentification_test().pvalue > 0.05)
    return found


def judges(population, random):
    cluster = "g" if population.batch > 1 else None
    return {"": scored(grr.iv("y ~ d | x | court", population.draw(random), instrument="C(judge)", cluster=cluster), 1)}


@dataclass(frozen=True)
class Workers:
    workers: int
    firms: int

    def draw(self, random):
        worker = np.arange(5 * self.workers) // 5
        firm = random.integers(self.firms, size=len(worker))
        d, noise = random.normal(size=(2, self.workers, 5)).cumsum(axis=2).reshape(2, -1)
        return pd.DataFrame({"y": d + np.sin(firm) + noise, "d": d, "worker": worker, "firm": firm})


def workers(population, random):
    return {"": scored(grr.ols("y ~ d | 1 | worker + firm", population.draw(random), cluster="worker"), 1)}


def cells():
    designs = {
        "2sls, 1 strong": Amounts(1, 300),
        "2sls, 3 strong": Amounts(3, 200),
        "liml, 3 strong": Amounts(3, 200),
        "2sls, 3 strong, 50 clusters": Amounts(3, 1000, 50),
        "2sls, 1 weak": Amounts(1, 2),
        "2sls, 3 weak": Amounts(3, 2),
        "2sls, 3 weak, 50 clusters": Amounts(3, 10, 50),
    }
    benches = {"": Judges(0.4), ", weak": Judges(0.2), ", batches of 5": Judges(0.5, 5)}
    return [
        *(Cell("Regressions", f"iv, {name}", own, partial(amounts, name[:4])) for name, own in designs.items()),
        *(Cell("Regressions", f"iv, 100 judges{name}", own, judges) for name, own in benches.items()),
        Cell("Regressions", "ols, 40 workers, 10 firms", Workers(40, 10), workers),
        Cell("Regressions", "ols, 2,000 workers, 1,200 firms", Workers(2000, 1200), workers),
    ]
