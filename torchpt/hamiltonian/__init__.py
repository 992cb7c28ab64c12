"""Hamiltonians: the spaces they act on, their terms, and their form inside the engine."""
