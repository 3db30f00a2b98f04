"""Integer optima: branch-and-Benders-cut above the engines, or a MIP solver on the extensive form."""
