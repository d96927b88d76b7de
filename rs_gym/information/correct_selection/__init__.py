"""Which alternative is best: its probability, the cost of choosing now, and top-two sampling."""
