"""The solver. Start at run.py."""
