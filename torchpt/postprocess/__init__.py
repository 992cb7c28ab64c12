"""What does a stored result look like? Plots, spectra and exports."""
