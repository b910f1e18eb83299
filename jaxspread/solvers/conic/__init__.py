"""General conic solvers, through CVXPY."""
