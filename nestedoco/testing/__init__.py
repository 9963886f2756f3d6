"""Checks for your own learners and sets. They raise `AssertionError`, and need no test framework."""

from nestedoco.testing.learners import check_learner
from nestedoco.testing.sets import check_set

__all__ = ["check_learner", "check_set"]
