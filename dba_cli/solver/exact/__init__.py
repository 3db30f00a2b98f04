"""Checks the objective of a small problem in rational arithmetic."""
