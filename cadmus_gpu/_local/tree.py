"""Working through a tree of blocks on threads, merging results on the way up."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

T = TypeVar("T")

#: Results are merged once there are more than this many. Fewer at a time would take the same
#: boundary through more levels; more would slow the merge of their cell tables.
MERGE_ABOVE = 4


def leaves_of(tree: Any) -> Iterator[Any]:
    """The ends of nested lists."""
    if isinstance(tree, list):
        for branch in tree:
            yield from leaves_of(branch)
    else:
        yield tree


def halved(leaves: Sequence[Any]) -> list:
    """A balanced tree over a sequence."""
    if len(leaves) <= 1:
        return list(leaves)
    return [halved(leaves[: len(leaves) // 2]), halved(leaves[len(leaves) // 2 :])]


def _regroup(tree: Any, forced: int) -> list:
    """What `tree` passes up to be merged. The top `forced` levels merge whatever their size."""
    if not isinstance(tree, list):
        return [tree]
    members = [member for branch in tree for member in _regroup(branch, forced - 1)]
    return [members] if len(members) > (1 if forced > 0 else MERGE_ABOVE) else members


class _Group:
    """Results that are to be merged, and where the merged one goes."""

    def __init__(self, size: int, parent: "_Group | None", place: int) -> None:
        self.results: list[Any] = [None] * size
        self.missing = size
        self.parent, self.place = parent, place
        self.depth: int = parent.depth + 1 if parent else 0


#: A leaf to work on, or a complete `_Group`; then the group and place for the result.
_Task = tuple[Any, _Group, int]


def _leaf_tasks(node: Any, parent: _Group, place: int) -> Iterator[_Task]:
    if isinstance(node, list):
        group = _Group(len(node), parent, place)
        for i, member in enumerate(node):
            yield from _leaf_tasks(member, group, i)
    else:
        yield node, parent, place


def fold(
    tree: list,
    work: Callable[[Any], T],
    merge: Callable[[list[T]], T],
    threads: int,
    watch: Callable[[], None],
) -> T:
    """Apply `work` to the leaves in order. The thread that completes a group also merges it.

    So few results wait at any time. Near the root, groups are small, and are put off until the
    leaves run out: they give the other threads something to do during the last chain of merges.
    """
    root, top_levels = _Group(1, None, 0), threads.bit_length()
    lock, leaves_done = threading.Lock(), threading.Event()
    put_off: list[_Task] = []

    def tasks() -> Iterator[_Task]:
        yield from _leaf_tasks(_regroup(tree, top_levels)[0], root, 0)
        with lock:
            leaves_done.set()
        yield from put_off

    def finish(task: _Task) -> None:
        while True:
            node, group, place = task
            result = merge(node.results) if isinstance(node, _Group) else work(node)
            with lock:
                group.results[place] = result
                group.missing -= 1
                if group.missing or group.parent is None:
                    return
                task = group, group.parent, group.place
                if threads > 1 and group.depth <= top_levels and not leaves_done.is_set():
                    put_off.append(task)
                    return

    for_each(tasks(), finish, threads, watch)
    return root.results[0]


def for_each(
    items: Iterator[T],
    work: Callable[[T], Any],
    threads: int,
    watch: Callable[[], None] = lambda: None,
) -> None:
    """Work through `items` on threads, of which the caller's is one.

    It calls `watch` between items. The first exception, Ctrl-C included, stops all threads.
    """
    lock, stop = threading.Lock(), threading.Event()

    def run(between: Callable[[], None]) -> None:
        try:
            while not stop.is_set():
                with lock:
                    item = next(items, None)
                if item is None:
                    return
                work(item)
                between()
        except BaseException:
            stop.set()
            raise

    with ThreadPoolExecutor(max(threads - 1, 1), thread_name_prefix="cadmus") as pool:
        helpers = [pool.submit(run, lambda: None) for _ in range(threads - 1)]
        try:
            run(watch)
            while wait(helpers, timeout=0.1).not_done:
                watch()
        finally:
            stop.set()
    for helper in helpers:
        helper.result()
