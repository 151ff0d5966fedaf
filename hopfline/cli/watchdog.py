"""Terminate a command within two seconds of Ctrl-C, even inside compiled code.

Python raises KeyboardInterrupt only between bytecode instructions, so compiled code can delay it for minutes. The
signal is, however, written to a wakeup socket at once. A watcher of that socket gives the command a grace period to
save and exit, then terminates it. Output files are replaced atomically, so none is corrupted.
"""

import os
import select
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from typing import Any

# Grace period in seconds. The thread exits with the usual code, but cannot run while SymEngine holds the GIL.
_THREAD_TIMEOUT = 1.3
# The watcher process needs no GIL. It is the fallback, so it waits longer.
_PROCESS_TIMEOUT = 1.7
_SHOW_CURSOR = "\x1b[?25h"

_wakeup_socket: socket.socket | None = None


def start_watchdog() -> None:
    """Watch for Ctrl-C until this process exits, unless SIGINT is ignored or has a custom handler."""
    global _wakeup_socket
    is_main = threading.current_thread() is threading.main_thread()
    if _wakeup_socket is not None or not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    _wakeup_socket, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach(), warn_on_full_buffer=False)
    sys.unraisablehook = _report_unless_interrupted
    if hasattr(os, "fork"):
        with suppress(OSError):
            _start_watcher_process(_wakeup_socket)
    threading.Thread(target=_watch_in_thread, args=[_wakeup_socket], daemon=True).start()


def was_interrupted() -> bool:
    """Return whether SIGINT has arrived. Libraries can convert KeyboardInterrupt to another error, or swallow it."""
    return _wakeup_socket is not None and bool(select.select([_wakeup_socket], [], [], 0)[0])


def _report_unless_interrupted(unraisable: Any) -> None:
    if not was_interrupted():
        sys.__unraisablehook__(unraisable)


def _watch_in_thread(signals: socket.socket) -> None:
    # Only Ctrl-C has a handler in Python, so no other signal arrives here. It is left unread for the other watcher.
    select.select([signals], [], [])
    time.sleep(_THREAD_TIMEOUT)
    _print_interrupted()
    os._exit(1)


def _start_watcher_process(signals: socket.socket) -> None:
    command_pid = os.getpid()
    # Nothing is written to this pipe: it closes when the command ends.
    exit_reader, exit_writer = os.pipe()
    if child := os.fork():
        os.close(exit_reader)
        os.waitpid(child, 0)
        return
    try:
        # Detach with setsid and a double fork, so that neither Ctrl-C nor a wait for children affects the watcher.
        os.setsid()
        if not os.fork():
            os.close(exit_writer)
            select.select([signals.fileno(), exit_reader], [], [])
            if not select.select([exit_reader], [], [], _PROCESS_TIMEOUT)[0]:
                os.kill(command_pid, signal.SIGKILL)
                _print_interrupted()
    finally:
        os._exit(0)


def _print_interrupted() -> None:
    # A progress bar hides the cursor. Write to the descriptor, since the blocked code may hold sys.stderr's lock.
    with suppress(OSError):
        os.write(2, f"{_SHOW_CURSOR if os.isatty(2) else ''}\nError: Interrupted. What was saved is kept.\n".encode())
