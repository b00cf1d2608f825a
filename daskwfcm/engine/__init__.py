"""Run a function over blocks and merge the results. Knows Dask, and nothing of clustering."""
