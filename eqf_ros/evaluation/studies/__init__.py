"""The dissertation's experiments, one module each. `runner.py` says what a module provides."""
