"""What samples add to the value of the choice: the knowledge gradient, for one or for a batch."""
