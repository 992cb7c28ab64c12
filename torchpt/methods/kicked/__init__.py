"""Steps for a crystal that has been kicked, and that no field drives."""
