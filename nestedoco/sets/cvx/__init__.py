"""Sets stated by cvxpy constraints, and the conic programs behind their projections."""
