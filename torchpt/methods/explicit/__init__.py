"""The general method: explicit steps in buffers that are made once, with a few calls each."""
