"""Work on a stream runs as late as CUDA allows: when the host, or another stream, waits for it.

So a missing wait gives wrong numbers here, as it could on a GPU.
"""

import collections
import threading
from typing import NamedTuple

LAST_DEFAULT = 2
"""The handles up to this one all name the default stream."""

_queues = collections.defaultdict(collections.deque)
_done = collections.Counter()
_lock = threading.RLock()


class Mark(NamedTuple):
    """A place in a stream: after so many pieces of work."""

    stream: int
    count: int


def _key(stream):
    return stream if stream > LAST_DEFAULT else 0


def ask(stream, work):
    with _lock:
        _queues[_key(stream)].append(work)


def mark(stream):
    with _lock:
        return Mark(key := _key(stream), _done[key] + len(_queues[key]))


def is_reached(place):
    return _done[place.stream] >= place.count


def reach(place):
    with _lock:
        while not is_reached(place):
            _done[place.stream] += 1
            _queues[place.stream].popleft()()


def finish(stream):
    reach(mark(stream))


def finish_all():
    for stream in list(_queues):
        finish(stream)
