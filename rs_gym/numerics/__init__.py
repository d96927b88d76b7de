"""Private foundations: compilation, special functions and random numbers."""
