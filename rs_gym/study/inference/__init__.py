"""What a study's results say, and how far that can be trusted."""
