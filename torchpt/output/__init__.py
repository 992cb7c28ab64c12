"""How is a run written down? TensorBoard, checkpoints, NetCDF and their migrations."""
