"""What does every layer share? The state, the member axis, products of orbitals, input checks."""
