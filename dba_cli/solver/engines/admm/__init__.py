"""sGS-ADMM and sGS-ALM of Ding, Lam and Toh. `sweep` is one iteration, and `engine` the loop around it."""
