"""Steps of the Lindblad equation, on the whole rho or at a rank that follows the tolerance."""
