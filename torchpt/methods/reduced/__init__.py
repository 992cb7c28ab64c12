"""Long exponential steps for a crystal in a reduced basis."""
