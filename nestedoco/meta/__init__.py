"""Meta-learning as a nested game: the outer level learns what tasks share, and the inner level each task's offset."""
