"""Context managers that change process-wide state: the SIGINT handler and the garbage collector's threshold."""

import gc
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Allocations between collections of the youngest generation. Python's default is at most 2000.
_MIN_COLLECTION_THRESHOLD = 200_000


@contextmanager
def defer_interrupts() -> Iterator[Callable[[], None]]:
    """Defer the first Ctrl-C until the block ends or the yielded function is called. A second one is not deferred.

    A command exits soon after Ctrl-C in any case: see cli/watchdog.py.
    """
    pending = False

    def handle_interrupt(signal_number: int, frame: object) -> None:
        nonlocal pending
        if pending:
            raise KeyboardInterrupt
        pending = True

    def raise_if_pending() -> None:
        if pending:
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield raise_if_pending
        return
    signal.signal(signal.SIGINT, handle_interrupt)
    try:
        yield raise_if_pending
    except Exception:
        raise_if_pending()
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    raise_if_pending()


@contextmanager
def reduce_gc_frequency() -> Iterator[None]:
    """Reduce the overhead of garbage collection in work that allocates millions of long-lived objects."""
    thresholds = gc.get_threshold()
    # A threshold of zero means that the user has disabled collection.
    gc.set_threshold(thresholds[0] and max(thresholds[0], _MIN_COLLECTION_THRESHOLD), *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
