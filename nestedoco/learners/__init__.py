"""Online learners, one to a module."""
