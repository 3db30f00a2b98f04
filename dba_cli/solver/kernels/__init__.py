"""Compiled loops over tiles of scenarios.

The solver imports `calls`, `records`, `bases` and `progress`. `table` declares every kernel, `store` finds its
machine code, and `workshop` has `compiler` make what is missing. The rest is numba source, which only the compiler
imports. A kernel must live in this folder, since the cache notices changes nowhere else.
"""
