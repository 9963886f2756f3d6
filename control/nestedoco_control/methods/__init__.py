"""Learning methods, one to a module or folder, and the registry of their names."""
