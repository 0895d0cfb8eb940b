"""Each voxel's way to the neighbour whose label it takes.

A flat that lies within one tile is settled there. One that goes on is *open*: tiles then offer each
other distances across their sides, round after round, until none gets shorter.
"""

import numpy as np

from cadmus_kernels.basins import descent, flats
from cadmus_kernels.basins.flats import FAR, WAY_BITS, WAY_MASK
from cadmus_kernels.native.jit import Array

from .levels import Levels
from .site import Site
from .terrain import Terrain

_NOTHING = np.empty(0, np.int64)


class Ways:
    def __init__(self, terrain: Terrain, levels: Levels, site: Site) -> None:
        """Collective."""
        self._terrain, self._site, self._round = terrain, site, 0
        #: The tiles that have open flats.
        self._open: set[int] = set()
        site.each(lambda tile: self._find(tile, levels.of_tile(tile)))
        while True:
            site.deliver()
            self._round += 1
            addressed = [tile for tile in site.tiles if self._letters(tile)]
            if not site.comm.numbers(len(addressed)).any():
                break
            site.each(self._take_offers, addressed)

    def _find(self, tile: int, levels: Array) -> None:
        site, frame, bench = self._site, self._site.frame(tile), self._site.bench
        ways, seeds = bench.ways_down(levels, frame, slides=False), self._terrain.seeds(tile).voxels
        ways[seeds[levels[seeds] < np.inf]] = descent.SEED
        ways[frame.halo] = descent.EXIT
        voxels = bench.flats[: flats.find_flats(ways, bench.states, bench.flats, bench.queue)]
        queued = flats.enter_flats(levels, ways, frame.steps, voxels, bench.states, bench.queue)
        flats.spread(bench.states, frame.steps, _NOTHING, _NOTHING, bench.queue, queued)
        shell, halo, _ = frame.crossings
        ours = levels[frame.shell][shell]
        links = np.flatnonzero((ours == levels[frame.halo][halo]) & (ours < np.inf))
        linked = frame.shell[shell[links]]
        self._offer(tile, links, bench.states[linked])
        flats.mark_open(ways, frame.steps, linked, voxels, bench.queue)
        voxels = voxels[: flats.close_flats(voxels, bench.states, ways)]
        if len(voxels):
            self._open.add(tile)
            flats.pick_up(voxels, states := np.empty(len(voxels), np.int64), bench.states)
            site.shelf.put(("open voxels", tile), voxels)
            site.shelf.put(("open states", tile), states)
            site.shelf.put(("open links", tile), links[ways[linked] == flats.OPEN])
        site.shelf.put(("ways", tile), ways)

    def _offer(self, tile: int, links: Array, states: Array) -> None:
        """Along these crossings, from voxels with these states. That of an entry is 0."""
        site, frame = self._site, self._site.frame(tile)
        links, states = links[states < FAR], states[states < FAR]
        targets, ways = frame.crossings.halo[links], frame.crossings.ways[links]
        offers = ((states >> WAY_BITS) + 1) << WAY_BITS | site.opposite[ways]
        cuts = np.searchsorted(targets, frame.cuts)
        for side, other in site.sides(tile):
            if (part := slice(cuts[side], cuts[side + 1])).start < part.stop:
                letter = np.stack([targets[part] - frame.cuts[side], offers[part]])
                site.send(self._round + 1, other, side, letter)

    def _letters(self, tile: int) -> list[int]:
        """The sides from which there is one in this round."""
        sides = range(len(self._site.offsets))
        return [side for side in sides if (self._round, tile, side) in self._site.shelf]

    def _take_offers(self, tile: int) -> None:
        site, frame, bench = self._site, self._site.frame(tile), self._site.bench
        letters = {side: site.shelf.take((self._round, tile, side)) for side in self._letters(tile)}
        if tile not in self._open:
            return
        places = np.concatenate([frame.cuts[side] + at for side, (at, _) in letters.items()])
        targets, offers = frame.shell[places], np.concatenate([x[1] for x in letters.values()])
        voxels, states, links = (
            site.shelf.get((f"open {name}", tile)) for name in ("voxels", "states", "links")
        )
        linked = frame.shell[frame.crossings.shell[links]]
        flats.lay_out(voxels, states, bench.states)
        before, better = bench.states[linked], np.flatnonzero(offers < bench.states[targets])
        better = better[offers[better].argsort()]
        flats.spread(bench.states, frame.steps, targets[better], offers[better], bench.queue, 0)
        after = bench.states[linked]
        flats.pick_up(voxels, states, bench.states)
        if len(better):
            site.shelf.put(("open states", tile), states)
            is_nearer = after >> WAY_BITS < before >> WAY_BITS
            self._offer(tile, links[is_nearer], after[is_nearer])

    def of_tile(self, tile: int) -> Array:
        shelf = self._site.shelf
        ways = shelf.get(("ways", tile))
        if tile in self._open:
            ways[shelf.take(("open voxels", tile))] = shelf.take(("open states", tile)) & WAY_MASK
            shelf.drop(("open links", tile))
            shelf.put(("ways", tile), ways)
            self._open.remove(tile)
        return ways
