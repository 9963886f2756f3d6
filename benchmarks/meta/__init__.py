"""Meta-learning beside a mixed model on real tables, and beside Reptile on sinusoids."""
