"""Checks for your own learners and sets. They raise `AssertionError`, and need no test framework."""

from nestedoco.testing.sets import check_set

__all__ = ["check_set"]
