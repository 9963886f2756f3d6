"""Learners that see the values of their losses, and no gradients."""
