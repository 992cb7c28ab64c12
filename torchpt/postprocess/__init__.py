"""What does a stored result look like? Plots and spectra."""
