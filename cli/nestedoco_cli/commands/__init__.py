"""One module for each subcommand, with `add_arguments` and `execute`. Its docstring is its help."""
