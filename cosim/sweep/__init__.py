"""Contingency sweeps on Dask."""
