"""Numbers to text and back, for result files."""
