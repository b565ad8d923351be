"""How many cores this process can keep busy."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path


def cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    count = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return math.ceil(min(count, cpu_quota(Path("/"))))


@cache
def cpu_quota(root: Path) -> float:
    """A container's, in cores: the least of this process's control group and those above it."""
    groups = ["/"]
    with suppress(OSError):
        lines = (x.split(":", 2) for x in (root / "proc/self/cgroup").read_text().splitlines())
        groups += [path for _, kinds, path in lines if not kinds or "cpu" in kinds.split(",")]
    quotas = [math.inf]
    for group in {x.relative_to("/") for path in map(Path, groups) for x in (path, *path.parents)}:
        version_2, version_1 = (root / "sys/fs/cgroup" / x / group for x in ("", "cpu"))
        for files in (
            [version_2 / "cpu.max"],
            [version_1 / "cpu.cfs_quota_us", version_1 / "cpu.cfs_period_us"],
        ):
            with suppress(OSError, ValueError):  # No quota is "max", or -1.
                quota, period = map(int, " ".join(x.read_text() for x in files).split())
                quotas += [quota / period] if quota > 0 else []
    return min(quotas)
