"""Playing a user's agent as a plain loop would, and in batches where its actions allow that."""
