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

INTERRUPTED = 130
_GRACE_SECONDS = 1.0


def prepare_streams() -> None:
    """Spell out what a stream cannot encode, whoever prints it."""
    codecs.register_error("gym-matching", spelled_out)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="gym-matching")


def tell(message: str) -> None:
    """A message on standard error: wrapped for a person, and on one line for a log.

    What follows a blank line is a listing or a command to copy, and stays as it is.
    """
    text, blank, listing = message.partition("\n\n")
    line = " ".join(text.split())
    line = wrapped(line, stream=sys.stderr) if sys.stderr.isatty() else line
    print(line + blank + listing, file=sys.stderr, flush=True)


def error_text(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno and error.strerror:
        place = f"Cannot use {error.filename}" if error.filename else "The system refused"
        return f"{place}: {error.strerror}. Check the path, its permissions and the free space."
    return str(error)


@contextmanager
def stop_promptly() -> Iterator[None]:
    """Ctrl-C raises KeyboardInterrupt as usual. If a library's long call or clean-up holds that up, the process ends.

    Files are written atomically, so that loses nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch() -> None:
        with reader:
            while heard := reader.recv(1):
                if heard[0] == signal.SIGINT:
                    time.sleep(_GRACE_SECONDS)
                    os.write(2, b"\x1b[?25h\n" if os.isatty(2) else b"")  # A progress bar hides the cursor.
                    os._exit(INTERRUPTED)

    previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(previous)
        writer.close()
