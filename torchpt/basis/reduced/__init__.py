"""One small basis for the orbitals of a crystal at all k + A: Phys. Rev. B 54, 16464 (1996)."""
