"""Batched numerical solvers. They know no physics."""
