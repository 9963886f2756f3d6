"""Turn a table's columns into a model's features and target."""
