"""Times the workbench in Chromium, warm, from an action to the frame that shows its result.

    python benchmarks/workbench.py [COW.csv]

With the saemix guide's cow.csv it also times 560 subjects.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import lab

_TIMED = """async element => {
    const frame = () => new Promise(requestAnimationFrame), read = () => READ
    const before = read(), started = performance.now()
    ACT
    while (!CHANGED) await frame()
    await frame()
    return performance.now() - started
}"""
_CURVE = "String(Bokeh.documents.map(x => x.get_model_by_name('curve')?.data.pred.at(-1)))"
_KEY = "element.dispatchEvent(new KeyboardEvent('keydown', {key: 'ArrowRight', bubbles: true}))"
_STATUS = "document.querySelector('.sk-status').innerText.match(/Run \\d+/)?.[0]"
_TABLE = "document.querySelector('.sk-workbench .widget-html:not(.sk-stale) .section')"


def timed(element: Any, act: str, read: str, more: str = "true") -> float:
    changed = f"(read() !== before && {more})"
    return element.evaluate(
        _TIMED.replace("READ", read).replace("ACT", act).replace("CHANGED", changed)
    )


def repeated(user: lab.Lab, label: str, count: int, *action: Any) -> None:
    times = []
    for _ in range(count):
        user.page.wait_for_timeout(1500 if count < 10 else 200)
        times.append(timed(*action))
    print(f"{label}: median {np.median(times):.0f} ms, worst {max(times):.0f} ms", flush=True)


def measure(user: lab.Lab, name: str, runs: int) -> None:
    user.step("Model")
    user.drawn(1)
    handle = user.bench.locator(".noUi-handle").locator("visible=true").first
    repeated(user, f"{name}, a slider", 20, handle, _KEY, _CURVE)
    user.fit(runs + 1)
    button = user.bench.get_by_role("button", name="Fit", exact=True)
    repeated(user, f"{name}, Fit", 5, button, "element.click()", _STATUS, _TABLE)


def load_cow(user: lab.Lab, path: Path) -> None:
    user.step("Data")
    user.enter("Path", str(path.resolve()))
    user.sees("No column was recognised")
    user.field("Subject").select_option("cow")
    user.field("Observation").select_option("weight")
    user.drawn(1)
    user.step("Model")
    user.field("Equations").fill("y = A * (1 - B * exp(-k * t))")
    for name, value in {"A": "700", "B": "0.9", "k": "0.02"}.items():
        user.enter(f"Initial {name}", value)


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        lab.server(Path(folder)) as address,
        lab.opened(address) as user,
    ):
        measure(user, "Theophylline", 0)
        for path in sys.argv[1:]:
            load_cow(user, Path(path))
            measure(user, "Cow", 6)
            user.press("Fit")
            user.step("Model")
            handle = user.bench.locator(".noUi-handle").locator("visible=true").first
            times = [timed(handle, _KEY, _CURVE) for _ in range(5)]
            print(f"Cow, a slider during a fit: median {np.median(times):.0f} ms")


if __name__ == "__main__":
    main()
