"""Where does a run start? Fermi-Dirac and self-consistent states, and their gradients."""
