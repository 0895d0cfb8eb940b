"""Grids: where values come from, how they are covered by blocks, and the cells on them."""
