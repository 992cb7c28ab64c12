"""When is a step taken, kept and observed? The time loop, its control and its gradient."""
