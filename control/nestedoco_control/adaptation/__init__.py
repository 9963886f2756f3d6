"""The parts of the adaptive method."""
