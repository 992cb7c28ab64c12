"""Time-stepping methods and the control of their steps."""
