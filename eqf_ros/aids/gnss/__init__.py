"""GNSS: fixes as positions and velocities, or as the baseline of two antennas."""
