"""What a study measures next, and how many more results it will need."""
