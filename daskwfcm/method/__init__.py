"""The mathematics: NumPy and Numba only, with no knowledge of Dask, xarray or storage."""
