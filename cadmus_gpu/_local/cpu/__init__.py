"""The local phase on CPU threads."""
