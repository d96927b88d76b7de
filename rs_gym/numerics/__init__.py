"""Private foundations: compilation, special functions, random numbers and input checks."""
