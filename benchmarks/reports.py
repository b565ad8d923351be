"""Times the five papers' default reports, beside the first release's."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from everyday import FIRST_RELEASE, ROOT, checked_out

# Small runs of these compile what all five need.
WARM_UPS = ["hydroxyurea", "-p", "draws", "20"], ["crossover", "-p", "replicates", "3"]
PAPERS = "theophylline", "crossover", "hiv", "hydroxyurea", "aflibercept"


def seconds(source: Path, *arguments: str) -> float:
    command = [sys.executable, "-c", "import saemkit.cli as c; exit(c.main())", "report"]
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        subprocess.run(
            [*command, *arguments, "-o", folder],
            env=os.environ | {"PYTHONPATH": str(source)},
            cwd=folder,
            capture_output=True,
            check=True,
        )
        return time.perf_counter() - started


if __name__ == "__main__":
    with checked_out(FIRST_RELEASE) as release:
        for source in ROOT, release:
            for arguments in WARM_UPS:
                seconds(source, *arguments)
        for name in PAPERS:
            now, before = seconds(ROOT, name), seconds(release, name)
            print(f"{name}: {now:.0f} s, {before / now:.1f} times as fast", flush=True)
