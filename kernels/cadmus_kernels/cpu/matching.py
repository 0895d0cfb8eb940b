"""The table-driven matching of a lower star of any shape."""

from ..jit import Array, compiled, shared
from ..stars import CUT_BITS, NOT_LOWER, UNMATCHED, StarTables


@shared
def _only_free_facet(matching: Array, row: int, position: int, site: int, tables: StarTables) -> int:
    """The one unmatched facet that lies in the same blocks; -1 if there are none or several."""
    only = -1
    for j in range(tables.dim[position]):
        facet = tables.facets[position, j]
        same_blocks = (tables.flat[facet] ^ tables.flat[position]) & site & CUT_BITS == 0
        if same_blocks and matching[row, facet] == UNMATCHED:
            if only >= 0:
                return -1
            only = facet
    return only


@shared
def match_star(matching: Array, row: int, site: int, tables: StarTables) -> int:
    """Turn a row that flags lower tips into a row of partners, and count the critical cells.

    Positions come in order of dimension. A cell is matched with its last free facet, and when
    none can be, the first free cell is critical: the rule of Robins, Wood and Sheppard, "Theory and
    algorithms for constructing discrete Morse complexes from grayscale digital images".
    """
    size = len(tables.dim)
    for position in range(size):
        lower = matching[row, position] != 0
        for j in range(tables.dim[position]):
            lower &= matching[row, tables.facets[position, j]] == UNMATCHED
        matching[row, position] = UNMATCHED if lower else NOT_LOWER
    critical = first = 0
    while True:
        while first < size and matching[row, first] != UNMATCHED:
            first += 1
        if first == size:
            return critical
        stuck = True
        for position in range(first, size):
            if matching[row, position] == UNMATCHED:
                facet = _only_free_facet(matching, row, position, site, tables)
                if facet >= 0:
                    matching[row, position], matching[row, facet] = facet, position
                    stuck = False
        if stuck:
            matching[row, first] = first
            critical += 1


@compiled
def tabulate(
    tables: StarTables, tip_bits: Array, neighbours: int, matching: Array, critical: Array
) -> None:
    """Match every star. `critical` gets (count << 8) + the first critical position, or 0."""
    for row in range(len(matching)):
        for position in range(len(tip_bits)):
            matching[row, position] = row & tip_bits[position] == tip_bits[position]
        count = match_star(matching, row, row >> neighbours, tables)
        first = 0
        while count and matching[row, first] != first:
            first += 1
        critical[row] = count << 8 | first
