"""Running the command, or Python, in another process."""

import subprocess
import sys

COMMAND = sys.executable, "-m", "gym_matching"


def cli(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options)


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=600, **options)


def finished(path):
    return {file: file.stat().st_mtime_ns for file in path.parent.glob(f"{path.name}.cells/*.json")}
