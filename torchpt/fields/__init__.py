"""What acts at time t? Pulses, splines, and the search for jumps in users' functions."""
