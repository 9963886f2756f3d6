"""What is measured after a run: the best play in hindsight, regret against it, and its rates."""
