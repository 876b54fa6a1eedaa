"""The tests are many small fits in parallel processes, which BLAS's own threads only slow down."""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
