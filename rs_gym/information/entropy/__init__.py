"""What a sample tells of which alternative is best: the information gradient."""
