"""Loops that run on one CPU thread, without the GIL."""
