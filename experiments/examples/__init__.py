"""Worked examples of gradients through a run."""
