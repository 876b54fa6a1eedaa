"""A clustered, weighted fit on Parquet data larger than its two workers' memory, one of which is killed midway.

python tests/benchmarks/out_of_memory.py [--rows N] [--memory-mb N] [--kill-after SECONDS]
"""

import argparse
import os
import signal
import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import genriesz_df as grr

COVARIATES, PARTITION_ROWS = 20, 150_000
FORMULA = "y ~ d | " + " + ".join(f"x{number + 1}" for number in range(COVARIATES))


def write(folder, rows):
    """Write the partitions, and return their size in memory."""
    size = 0
    for number in range(rows // PARTITION_ROWS):
        part = grr.datasets.binary_treatment(PARTITION_ROWS, COVARIATES, clusters=5000, seed=number)
        part.attrs = {}
        part["w"] = 1.0 + part.village % 3
        part.to_parquet(folder / f"{number:04}.parquet", compression=None, use_dictionary=False)
        size += part.memory_usage().sum()
    return size


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=12_000_000)
    parser.add_argument("--memory-mb", type=int, default=900, help="for each worker")
    parser.add_argument("--kill-after", type=float, default=15, help="seconds")
    arguments = parser.parse_args()
    keywords = {"weights": "w", "cluster": "village"}
    with tempfile.TemporaryDirectory() as name:
        size = write(Path(name), arguments.rows)
        limits = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": arguments.memory_mb * 10**6}
        with LocalCluster(**limits, host="127.0.0.1", dashboard_address=None) as cluster, Client(cluster) as client:
            before = set(client.run(os.getpid).values())
            killer = threading.Timer(arguments.kill_after, os.kill, (min(before), signal.SIGKILL))
            killer.start()
            start = time.perf_counter()
            lazy = grr.att(FORMULA, dd.read_parquet(name), **keywords).tidy()
            seconds = time.perf_counter() - start
            killer.cancel()
            lost = len(before - set(client.run(os.getpid).values()))
        eager = grr.att(FORMULA, pd.read_parquet(name), **keywords).tidy()
    gap = np.abs(lazy.iloc[0, :2] / eager.iloc[0, :2] - 1).max()
    print(
        f"{size / 1e6:,.0f} MB of data on 2 workers of {arguments.memory_mb} MB: {seconds:.0f} s, {lost} worker lost."
    )
    print(f"Estimate and standard error differ from pandas' by a relative {gap:.1e}.")
    if not gap < 1e-8:
        raise SystemExit("The results differ.")


if __name__ == "__main__":
    main()
