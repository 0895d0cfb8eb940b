"""From text to numbers, and from lists of points to grids."""
