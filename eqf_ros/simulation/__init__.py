"""Simulated paths, sensors, images and a quadrotor."""
