"""Reverse-mode gradients of a run."""
