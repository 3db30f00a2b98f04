"""Compiled loops over tiles of scenarios. Importing this package imports numba."""
