"""Cutting ranges of replications into chunks, and keeping every worker supplied with one."""

import queue
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from eulerjax.montecarlo.machine import Chunk, Pace
from eulerjax.montecarlo.workers import Workers

_CHUNK_BYTES = 2**24
_SHORTEST, _LONGEST = 0.5, 60.0
# Below this, handing a chunk over costs more than an even finish saves.
_WORTH_SPLITTING = 0.005
_GRACE_SECONDS = 10.0


def schedule(
    workers: Workers,
    ranges: Iterable[range],
    chunk_size: int | None,
    result_bytes: int,
    deliver: Callable[[Chunk], None],
    advance: Callable[[int], None],
) -> None:
    """Compute `ranges` and call `deliver`, in this thread, on each chunk. No chunk spans two ranges."""
    waiting = deque(r for r in ranges if r)
    left, pace, begin = sum(map(len, waiting)), Pace(), time.monotonic()
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    flying: set[Any] = set()

    def size() -> int:
        # Chunks lengthen with the run, so a long study leaves few files and an interruption loses little.
        seconds = min(max((time.monotonic() - begin) / 10, _SHORTEST), _LONGEST)
        # They shorten at the end, so that the workers finish together.
        share = max(-(-left // (2 * workers.count() - 1)), pace.count(_WORTH_SPLITTING))
        count = max(1, min(pace.count(seconds), share, _CHUNK_BYTES // max(result_bytes, 1)))
        return count + -count % pace.block

    def supply() -> None:
        nonlocal left
        # A remote worker has its next chunk queued, to hide the journey.
        while waiting and len(flying) < workers.count() * (2 if workers.remote else 1):
            span, count = waiting.popleft(), chunk_size or size()
            if span[count:]:
                waiting.appendleft(span[count:])
            count = min(count, len(span))
            left -= count
            flying.add(future := workers.submit(span.start, count, advance))
            future.add_done_callback(finished.put)

    def collect() -> Any:
        try:
            # Without a timeout, Windows would not notice Ctrl-C.
            future = finished.get(timeout=0.25)
        except queue.Empty:
            return None
        flying.discard(future)
        return future

    def salvage() -> None:
        """After one chunk fails, keep the others that are about to finish."""
        deadline = time.monotonic() + _GRACE_SECONDS
        while flying and time.monotonic() < deadline:
            if (future := collect()) is not None and not future.cancelled() and future.exception() is None:
                deliver(future.result())

    try:
        while waiting or flying:
            supply()
            if (future := collect()) is None:
                continue
            try:
                chunk = future.result()
            except Exception:
                salvage()
                raise
            pace = chunk.pace
            deliver(chunk)
            if workers.remote:
                advance(len(chunk.leaves[0]))
    finally:
        for future in flying:
            future.cancel()
