"""The LP format of CPLEX, as Gurobi, GLPK, HiGHS, JuMP, linopy, PuLP and Pyomo write it, and as people type it."""
