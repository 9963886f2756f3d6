"""Learners that weigh several copies of gradient descent, to follow a comparator that moves."""
