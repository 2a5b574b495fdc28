# One tuning for every dataset: the built-in defaults.
format: 1
