"""The choice of a method."""
