"""What is measured at the save times, and where it is held."""
