"""Experiments that use only the public API. Run them from the root of a checkout."""
