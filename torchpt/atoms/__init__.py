"""Which nuclei, with which pseudopotentials? Structures, readers and the Ewald sum."""
