"""The benchmark suite, tuning, and the papers' experiments."""
