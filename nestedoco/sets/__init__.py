"""Convex sets, one kind to a module, and the Newton step within any of them."""
