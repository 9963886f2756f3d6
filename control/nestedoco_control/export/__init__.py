"""A learned controller as C: its law in tables, its model translated, and the templates that run them."""
