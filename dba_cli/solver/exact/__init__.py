"""Checks the objective of an LP or a QP in rational arithmetic."""
