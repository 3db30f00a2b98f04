"""The solver. Start at driver.py."""
