"""A camera: which frames to fuse, rest, and how well it is going."""
