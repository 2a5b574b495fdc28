"""One estimator and one run: ordering, starting, health and the output."""
