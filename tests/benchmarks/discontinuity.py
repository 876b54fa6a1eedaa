"""grr.rd beside rdrobust, on the same samples: coverage and width; the density test; and time.

    python -m tests.benchmarks.discontinuity [coverage] [density] [speed] [--replications 1000]

rdrobust comes with the extra genriesz_df[benchmark].
"""

import argparse
import contextlib
import io
import time
import warnings

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval

import genriesz_df as grr

# The three designs of Calonico, Cattaneo and Titiunik (2014), by their coefficients below and above the cutoff.
MODELS = {
    "Lee": ([0.48, 1.27, 7.18, 20.21, 21.54, 7.33], [0.52, 0.84, -3.00, 7.99, -9.01, 3.56]),
    "Ludwig–Miller": ([3.71, 2.30, 3.28, 1.45, 0.23, 0.03], [0.26, 18.49, -54.81, 74.30, -45.02, 9.83]),
    "curved Lee": ([0.48, 1.27, -3.59, 14.147, 23.694, 10.995], [0.52, 0.84, -0.30, -2.397, -0.901, 3.56]),
}
DESIGNS = {
    **{name: {"model": name} for name in MODELS},
    "Lee, 100 clusters": {"rows": 2000, "clusters": 100},
    "Lee, 40 values above": {"rows": 2000, "step": 0.02},
    "Lee, 15 values above": {"rows": 2000, "step": 0.05},
}


def draw(random, model="Lee", rows=500, clusters=0, step=0):
    """The data, and the true jump. A cluster's rows share a shock on each side."""
    below, above = MODELS[model]
    x = 2 * random.beta(2, 4, rows) - 1
    x = np.floor(x / step) * step if step else x
    cluster = random.integers(max(clusters, 1), size=rows)
    noise = random.normal(size=rows) + (random.normal(size=(clusters, 2))[cluster, (x >= 0) * 1] if clusters else 0)
    y = np.where(x < 0, polyval(x, below), polyval(x, above)) + 0.1295 * noise
    return pd.DataFrame({"y": y, "x": x, "g": cluster}), above[0] - below[0]


def peer(data, is_clustered=False):
    from rdrobust import rdrobust

    with contextlib.redirect_stdout(io.StringIO()):
        return rdrobust(data.y, data.x, cluster=data.g if is_clustered else None)


def coverage(replications):
    for name, design in DESIGNS.items():
        is_clustered, found = "clusters" in design, []
        for replication in range(replications):
            data, truth = draw(np.random.default_rng(replication), **design)
            ours, theirs = grr.rd("y ~ x", data, cluster="g" if is_clustered else None), peer(data, is_clustered)
            ends = np.array([ours.conf_int().iloc[0], theirs.ci.loc["Robust"]]) - truth
            found.append([*(ends.prod(axis=1) <= 0), *np.ptp(ends, axis=1), ours.bandwidth[0] / theirs.bws.iloc[0, 0]])
        own, other, width, other_width, bandwidth = np.mean(found, axis=0)
        print(f"| {name} | {own:.1%} | {other:.1%} | {width / other_width:.2f} | {bandwidth:.2f} |", flush=True)


def density(replications):
    def sorting(random):
        x = random.normal(size=2000)
        return np.where((x > -0.2) & (x < 0) & (random.random(2000) < 0.3), -x, x)

    scores = {
        "normal": lambda random: random.normal(0.5, 1, 2000),
        "skewed": lambda random: 2 * random.beta(2, 4, 500) - 1,
        "exponential": lambda random: random.exponential(size=2000) - 1,
        "whole numbers": lambda random: np.floor(random.normal(5, 10, 2000)),
        "30% of those within 0.2 below cross over": sorting,
    }
    for name, score in scores.items():
        rejected = 0
        for random in map(np.random.default_rng, range(replications)):
            data = pd.DataFrame({"x": (x := score(random)), "y": random.normal(size=len(x))})
            rejected += grr.rd("y ~ x", data, bandwidth=x.std()).density_test().pvalue < 0.05
        print(f"| {name} | {rejected / replications:.1%} |", flush=True)


def speed(_):
    data = draw(np.random.default_rng(0), rows=1_000_000)[0]
    best = [np.inf, np.inf]
    for place in (0, 1, 0, 1):
        start = time.perf_counter()
        peer(data) if place else grr.rd("y ~ x", data).conf_int()
        best[place] = min(best[place], time.perf_counter() - start)
    print(f"1,000,000 rows, ours over rdrobust: {best[0] / best[1]:.2f} ({best[0]:.2f} s, {best[1]:.2f} s)")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (coverage, density, speed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*")
    parser.add_argument("--replications", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.studies or studies:
        studies[name](arguments.replications)
