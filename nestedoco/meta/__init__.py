"""Meta-learning as a nested game: x is a shared initialisation, and y each task's offset from it."""
