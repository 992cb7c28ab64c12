"""The semiconductor Bloch equations: the whole rho of a tight-binding model, k-point by k-point."""
