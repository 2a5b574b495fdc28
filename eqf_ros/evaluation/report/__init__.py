"""report.html: one self-contained page on which a user finds out how a run went."""
