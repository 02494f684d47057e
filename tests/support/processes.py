"""Running Python in a new process."""

import subprocess
import sys


def run_python(folder, *arguments):
    """Run Python in a folder, require it to succeed, and return what it printed."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout
