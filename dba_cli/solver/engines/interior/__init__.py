"""A primal-dual interior-point method for linear, quadratic and conic problems, which keeps the block structure."""
