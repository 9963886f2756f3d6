"""The default method for linear plants that show only their outputs."""
