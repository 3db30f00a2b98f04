"""Batches, and dba side by side with general solvers."""
