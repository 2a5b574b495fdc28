"""The MSCEqF: the blocks and outputs that a camera adds to a filter (chapter 7)."""
