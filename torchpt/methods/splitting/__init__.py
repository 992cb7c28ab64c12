"""Split-operator steps."""
