"""Stochastic programs from what modelling tools write: one model with a table of scenarios, or a file for each."""
