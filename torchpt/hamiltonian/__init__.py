"""What is H? One file per term, and their sum for a batch."""
