"""What numerical algebra is needed? Batched solvers that know no physics."""
