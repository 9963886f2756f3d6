"""Sweeps: a function run over a grid of parameters and seeds, here or on Dask, with each finished cell stored."""
