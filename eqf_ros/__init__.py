"""Equivariant filters for aided inertial navigation."""
