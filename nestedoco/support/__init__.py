"""What every package leans on: checks of input, statuses, progress bars and safe files. No mathematics."""
