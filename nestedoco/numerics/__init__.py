"""Compiling with JAX, and the linear algebra of points and curvatures. Nothing here knows of sets or games."""
