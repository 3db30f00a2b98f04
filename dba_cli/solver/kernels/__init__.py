"""Compiled loops over tiles of scenarios.

`records` and `cache` are what the solver imports. The other modules are numba source, imported only to compile.
"""
