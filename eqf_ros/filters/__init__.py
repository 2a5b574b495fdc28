"""The equivariant filter step, and the symmetries and outputs that make each filter."""
