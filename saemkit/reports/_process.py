"""A report in a process of its own, since running a template changes the working folder."""

import subprocess
import sys
from pathlib import Path

from saemkit._errors import SaemkitError


def report_in_process(*arguments: str) -> Path:
    """Takes the arguments of `saemkit report`, and gives the path of its first format."""
    command = [sys.executable, "-m", "saemkit", "report", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SaemkitError(done.stderr.rpartition("saemkit: ")[2].strip())
    return Path(done.stdout.splitlines()[0])
