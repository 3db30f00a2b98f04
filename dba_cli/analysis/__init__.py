"""What is derived from a problem or from its answer: risk, the value of information, bounds and checks."""
