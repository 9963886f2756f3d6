"""Convex sets, one kind to a module."""
