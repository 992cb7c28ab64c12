"""Which tight-binding model do these Wannier90 files hold? Their readers and cross-checks."""
