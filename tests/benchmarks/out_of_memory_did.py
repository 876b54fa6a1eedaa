"""A staggered DID on Parquet data larger than its two workers' memory, one of which is killed midway.

python tests/benchmarks/out_of_memory_did.py [--units N] [--memory-mb N] [--files N]

Each file holds some units in one year, so every unit's rows lie in as many files as there are years.
"""

import argparse
import os
import resource
import signal
import tempfile
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import genriesz_df as grr

YEARS = range(2001, 2006)
COHORTS = (0, 2003, 2004)
COVARIATES = [f"x{number + 1}" for number in range(20)]
FORMULA = "y ~ d | " + " + ".join(COVARIATES)
KEYWORDS = {"unit": "person", "time": "year", "cohort": "first", "weights": "w", "cluster": "firm"}
# Dask's own buffers for a shuffle are meant for workers of several GB.
SMALL_BUFFERS = {"distributed.p2p.comm.buffer": "32 MiB", "distributed.p2p.storage.buffer": "32 MiB"}
FATAL_PASS = 7  # the shuffled rows are on the workers by then, and Newton's method has begun


def write(folder, units, files_a_year):
    """Write the files, and return their size in memory. A twentieth of the rows is lost at random."""
    size = 0
    for number, person in enumerate(np.array_split(np.arange(units), files_a_year)):
        random = np.random.default_rng(number)
        people = pd.DataFrame(random.normal(size=(len(person), len(COVARIATES))), columns=COVARIATES)
        people["person"] = person
        people["firm"] = person % 5000
        people["w"] = 1.0 + people.firm % 3
        people["first"] = np.take(COHORTS, np.digitize(0.3 * people.x1 + random.normal(size=len(person)), [0, 0.7]))
        for year in YEARS:
            part = people.assign(year=year, d=((people["first"] > 0) & (people["first"] <= year)).astype(int))
            trend = 0.2 * part.x1 * (year - YEARS[0])
            part["y"] = part.d * (1 + part.x2) + trend + part.firm % 7 + random.normal(size=len(part))
            part = part[random.random(len(part)) > 0.05]
            part.to_parquet(folder / f"{year}-{number:03}.parquet", index=False, compression=None, use_dictionary=False)
            size += part.memory_usage(index=False).sum()
    return size


class Killing(Client):
    """Counts what is computed, and kills one of its own workers just after it has submitted one of the passes."""

    passes = 0

    def get(self, *arguments, **keywords):
        self.passes += 1
        if self.passes != FATAL_PASS:
            return super().get(*arguments, **keywords)
        victim = min(self.run(os.getpid).values())
        futures = super().get(*arguments, **{**keywords, "sync": False})
        time.sleep(0.2)
        os.kill(victim, signal.SIGKILL)
        return self.gather(futures)


def tables(data):
    result = grr.did(FORMULA, data, **KEYWORDS)
    return pd.concat([result.tidy(), result.aggregate("event").tidy()]).iloc[:, :2]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--units", type=int, default=1_620_000)
    parser.add_argument("--memory-mb", type=int, default=800, help="for each worker")
    parser.add_argument("--files", type=int, default=16, help="for each year")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, dask.config.set(SMALL_BUFFERS):
        size = write(Path(name), arguments.units, arguments.files)
        limits = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": arguments.memory_mb * 10**6}
        with LocalCluster(**limits, host="127.0.0.1", dashboard_address=None) as cluster, Killing(cluster) as client:
            before = set(client.run(os.getpid).values())
            start = time.perf_counter()
            lazy = tables(dd.read_parquet(name))
            seconds = time.perf_counter() - start
            lost = len(before - set(client.run(os.getpid).values()))
            passes = client.passes
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        eager = tables(pd.read_parquet(name))
    gap = (np.abs(lazy - eager).max(axis=1) / np.abs(eager).max(axis=1)).max(skipna=False)
    print(
        f"{size / 1e6:,.0f} MB of data on 2 workers of {arguments.memory_mb} MB: {seconds:.0f} s, {passes} passes, "
        f"{lost} worker lost. The calling process, which holds the scheduler, peaked at {peak:,.0f} MB."
    )
    print(
        f"{len(eager)} cells and event times, and their standard errors, differ from pandas' by a relative {gap:.1e}."
    )
    if not (gap < 1e-8 and lost):
        raise SystemExit("The results differ." if lost else "No worker was lost.")


if __name__ == "__main__":
    main()
