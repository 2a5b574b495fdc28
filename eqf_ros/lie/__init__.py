"""The Lie groups of chapter 2, as functions on arrays with leading batch axes."""
