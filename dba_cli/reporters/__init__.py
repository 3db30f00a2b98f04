"""Results for people and for other programs: console, tables and plots."""
