"""Playing a user's agent as a plain loop would, and in batches where that is safe."""
