"""A Dask frame as a sample, and its partitions as blocks of rows."""
