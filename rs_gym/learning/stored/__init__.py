"""What only the policies and checkpoints of earlier releases need. It loads when one is opened."""
