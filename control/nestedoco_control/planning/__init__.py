"""Optimal control on a given model: rollouts, the backward pass and iLQR. No real trial is seen here."""
