"""In what are orbitals expanded? Grids, finite bases, k-points, and operators on them."""
