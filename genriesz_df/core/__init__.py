"""What every other package needs: errors, limits, matrices, and blocks of rows in memory or on Dask."""
