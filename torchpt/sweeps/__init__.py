"""Where and in what pieces do the members run? Chunks, memory, folders and Dask."""
