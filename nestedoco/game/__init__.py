"""The one nested loop: what a game is, the pure steps that play it, and the drivers that call them."""
