"""First-order meta-learning, for any loss: x is a shared initialisation, and y each task's offset from it."""
