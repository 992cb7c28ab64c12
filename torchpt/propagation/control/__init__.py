"""Which steps are taken and kept."""
