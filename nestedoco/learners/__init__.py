"""Online learners, one to a module, with a folder for each family that has several."""
