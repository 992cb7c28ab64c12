"""Builds a reduced basis from a crystal's ground state."""
