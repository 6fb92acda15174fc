"""Replacing a file in one step, so that a writer that is killed leaves nothing behind.

The content goes into a temporary file in the target's folder, which is then renamed. On Linux that file has no name
until it is complete, so the system discards it if the writer dies. Elsewhere, and just before the renaming, it has a
hidden name that identifies its writer. Each write removes such files of writers that have died.
"""

import os
import platform
import re
import shutil
import sys
import time
import uuid
import zlib
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import psutil

_TEMPORARY_NAME = re.compile(r"\.(?:(?P<host>[0-9a-f]{8})-(?P<process>\d{1,10})-)?[0-9a-f]{32}\.partial")
"""Releases up to 0.3 left out the host and the process."""
_LONGEST_WRITE = 24 * 3600  # Seconds. A temporary file that is older was abandoned, whoever wrote it.


def _host() -> str:
    """A label for the machine, or the container, within which process ids have a meaning."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    checksum = zlib.crc32(f"{platform.node()} {namespace}".encode())
    return f"{checksum:08x}"


def _is_running(process: int) -> bool:
    try:
        return bool(psutil.Process(process).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def _is_abandoned(file: Path) -> bool:
    """Whether this is a temporary file of ours that no process will finish."""
    writer = _TEMPORARY_NAME.fullmatch(file.name)
    if writer is None:
        return False
    if writer["host"] == _host():
        return not _is_running(int(writer["process"]))
    return time.time() - file.stat().st_mtime > _LONGEST_WRITE


def _remove_abandoned_files(folder: Path) -> None:
    """Errors are ignored: another writer may remove a file first, or it may belong to another user."""
    names = []
    with suppress(OSError):
        names = [name for name in os.listdir(folder) if name.endswith(".partial")]
    for name in names:
        with suppress(OSError):
            if _is_abandoned(folder / name):
                (folder / name).unlink()


def _write_to_disk(file: BinaryIO, content: bytes) -> None:
    file.write(content)
    file.flush()
    os.fsync(file.fileno())


def _write_then_name(path: Path, content: bytes) -> bool:
    """Create a file that appears only when it is complete. Returns False if the file system cannot do that."""
    if sys.platform != "linux":
        return False
    try:
        descriptor = os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, 0o666)
    except (OSError, AttributeError):  # Some builds of Python lack the flag.
        return False
    with open(descriptor, "wb") as file:
        _write_to_disk(file, content)
        try:
            # Python follows the link in /proc only if it is given a `src_dir_fd`, which an absolute path does not use.
            os.link(f"/proc/self/fd/{descriptor}", path, src_dir_fd=descriptor)
        except OSError:
            return False
    return True


def replace_file(target: Path, content: bytes) -> None:
    """Give `target` this content in one step, keeping its permissions if it exists. Its folder must exist."""
    _remove_abandoned_files(target.parent)
    temporary = target.with_name(f".{_host()}-{os.getpid()}-{uuid.uuid4().hex}.partial")
    try:
        if not _write_then_name(temporary, content):
            with temporary.open("wb") as file:
                _write_to_disk(file, content)
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()
