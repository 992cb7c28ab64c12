"""What problem does this text describe? The schema, units, formulas and tables of run files."""
