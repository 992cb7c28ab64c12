"""What is measured on states: observables, invariants, errors, bounds and spectra."""
