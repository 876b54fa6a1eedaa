"""The tests are many small fits in parallel processes, which BLAS's own threads only slow down."""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


def pytest_addoption(parser):
    parser.addoption("--all-pairs", action="store_true", help="run every case of tests/common, and not a sample")
