"""Compiled loops over tiles of scenarios.

`records`, `cache` and `compiling` are what the solver imports. The rest is numba source, imported only to compile.
A kernel must live in this folder: the cache notices changes nowhere else.
"""
