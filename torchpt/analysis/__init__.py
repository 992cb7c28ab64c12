"""What is measured on a state? Observables, invariants, errors, bounds and spectra."""
