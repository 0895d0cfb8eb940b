"""Betti matching: five reductions on one Morse complex.

A *first* and a *second* image, and their *comparison*, each order the cells. Ties in the last two
go by the first one's lower-star order.
"""

#: The orders; and after them the pairings of each image's births with the comparison's deaths.
FIRST, SECOND, COMPARISON, FIRST_IMAGE, SECOND_IMAGE = range(5)
