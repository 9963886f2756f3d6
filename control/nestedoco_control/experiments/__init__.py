"""Built-in systems, and comparisons and sweeps of the methods on them."""
