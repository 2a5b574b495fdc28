"""What the camera filter learns beside its state: noises, and how far to trust scale and lens."""
