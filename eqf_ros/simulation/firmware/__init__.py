"""Real autopilot firmware, built for this computer, at the controls of a simulated quadrotor."""
