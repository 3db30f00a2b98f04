"""The second stage as a service: for any plan, the cost of its best recourse, cuts, and the recourse itself."""
