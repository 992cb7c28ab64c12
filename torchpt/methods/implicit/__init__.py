"""Gauss-Legendre collocation in any gauge."""
