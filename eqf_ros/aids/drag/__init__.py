"""A multirotor's rotor drag, which measures its velocity through the air."""
