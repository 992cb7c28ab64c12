"""Atomic structures from CIF, POSCAR and XYZ files."""
