"""The time loop, with its step control, its records and its callbacks."""
