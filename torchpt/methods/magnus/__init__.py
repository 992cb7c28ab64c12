"""Magnus steps for small linear systems."""
