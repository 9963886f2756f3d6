"""Running a method on a plant: the controller, `learn`, and the state file."""
