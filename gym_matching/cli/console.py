"""Behaving well on any console: its encoding, its width, and Ctrl-C."""

import codecs
import io
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from gym_matching.support.text import spelled_out, wrapped

# The exit status by which shells know that Ctrl-C ended a program.
INTERRUPTED = 130
# How long the command may take to stop by itself after Ctrl-C.
_GRACE_SECONDS = 1.0
_STANDARD_ERROR = 2
# The terminal's code to show the cursor again, which a progress bar hides.
_SHOW_CURSOR = b"\x1b[?25h\n"


def prepare_streams() -> None:
    """Make the standard streams spell out the symbols that they cannot encode, such as "delta" for δ."""
    codecs.register_error("gym-matching", spelled_out)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="gym-matching")


def tell(message: str) -> None:
    """Print a message on standard error: wrapped in a terminal, and else on one line.

    What follows a blank line is a listing or a command to copy, and stays as it is.
    """
    text, blank, listing = message.partition("\n\n")
    line = " ".join(text.split())
    if sys.stderr.isatty():
        line = wrapped(line, stream=sys.stderr)
    print(line + blank + listing, file=sys.stderr, flush=True)


def error_text(error: Exception) -> str:
    """The error as a sentence, without the number that the operating system gives it."""
    if isinstance(error, MemoryError):
        detail = f" {str(error).removesuffix('.')}." if str(error) else ""
        return f"There is not enough memory.{detail} Use fewer steps or states, or a smaller model or log."
    if isinstance(error, OSError) and error.errno and error.strerror:
        place = f"Cannot use {error.filename}" if error.filename else "The system refused"
        return f"{place}: {error.strerror}. Check the path, its permissions and the free space."
    return str(error)


@contextmanager
def stop_promptly() -> Iterator[None]:
    """Make sure that Ctrl-C ends the process, even during a long call into compiled code.

    Ctrl-C raises KeyboardInterrupt as usual, but only once Python runs again. So a thread listens for the signal on a
    socket, and ends the process if it is still there a moment later. Files are written atomically, so none is damaged.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch() -> None:
        with reader:
            while signal_numbers := reader.recv(1):
                if signal.SIGINT in signal_numbers:
                    time.sleep(_GRACE_SECONDS)
                    if os.isatty(_STANDARD_ERROR):
                        os.write(_STANDARD_ERROR, _SHOW_CURSOR)
                    os._exit(INTERRUPTED)  # Documented, despite its name. `sys.exit` would end this thread alone.

    previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(previous)
        writer.close()
