"""Callbacks that write a run to disk."""
