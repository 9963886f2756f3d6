"""A real trial as an episode of the nested game, GPC within it, and what a learning method must supply."""
