"""Run files, sweeps and output folders."""
