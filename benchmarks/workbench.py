"""Times the workbench in Chromium, warm, from an action to the frame that shows its result.

    python benchmarks/workbench.py [COW.csv]

With the saemix guide's cow.csv it also times 560 subjects.
"""

import shutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import saemkit as sk
from saemkit_widgets.controls._panel import analysis_for
from saemkit_widgets.state._examples import MODELS
from saemkit_widgets.state._folder import Heading
from saemkit_widgets.state._project import Project

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import lab

_SIZES, _COPIES = (2, 200), 5  # A project is read only once, so each opening needs its own copy.
_TIMED = """async element => {
    const frame = () => new Promise(requestAnimationFrame), read = () => READ
    const before = read(), started = performance.now()
    ACT
    while (!CHANGED) {
        if (performance.now() > started + 60000) throw Error("Nothing changed")
        await frame()
    }
    await frame()
    return performance.now() - started
}"""
_CURVE = "String(Bokeh.documents.map(x => x.get_model_by_name('curve')?.data.pred.at(-1)))"
_BAND = "String(Bokeh.documents.map(x => x.get_model_by_name('regimen 1')?.data.median.at(-1)))"
_KEY = "element.dispatchEvent(new KeyboardEvent('keydown', {key: 'ArrowRight', bubbles: true}))"
_CLICK = "element.click()"
_PRESS = """for (const kind of ["pointerdown", "pointerup"]) {
    const {left, top} = element.getBoundingClientRect()
    const place = {clientX: left + 5, clientY: top + 5}
    element.dispatchEvent(new PointerEvent(kind, {bubbles: true, ...place}))
}"""
_STEP = """[...document.querySelectorAll(".sk-step")].findIndex(
    x => !x.matches(".lm-mod-hidden") && x.querySelector(".sk-card, .sk-pages"))"""
_ESTIMATES = "document.querySelector('.sk-estimates:not(.sk-dim) table')"
_NEWEST = "Bokeh.documents.at(-1)"
_RUN = "document.querySelector('.sk-overview th')?.textContent"
_NAME = "document.querySelector('.sk-brand span')?.textContent"


def timed(element: Any, act: str, read: str, more: str = "true") -> float:
    changed = f"(read() !== before && {more})"
    return element.evaluate(
        _TIMED.replace("READ", read).replace("ACT", act).replace("CHANGED", changed)
    )


def report(label: str, times: list[float]) -> float:
    print(f"{label}: median {np.median(times):.0f} ms, worst {max(times):.0f} ms", flush=True)
    return float(np.median(times))


def repeated(user: lab.Lab, count: int, *action: Any) -> list[float]:
    pause = 1500 if count < 10 else 200
    return [user.page.wait_for_timeout(pause) or timed(*action) for _ in range(count)]


def measure(user: lab.Lab, name: str, runs: int) -> None:
    user.fit(runs + 1)
    steps = user.bench.locator(".sk-steps > .lm-TabBar").get_by_role("tab").all()
    times = [x for step in steps * 2 for x in repeated(user, 1, step, _PRESS, _STEP)]
    report(f"{name}, a change of step", times)
    user.step("Model")
    user.drawn(1)
    handle = user.bench.locator(".noUi-handle").locator("visible=true").first
    report(f"{name}, a slider", repeated(user, 20, handle, _KEY, _CURVE))
    button = user.bench.get_by_role("button", name="Fit", exact=True)
    report(f"{name}, Fit", repeated(user, 5, button, _CLICK, _RUN, _ESTIMATES))
    for step in "Diagnostics", "Runs", "Uncertainty":
        tab = user.bench.get_by_role("tab", name=step, exact=True)
        times = repeated(user, 1, tab, _PRESS, _NEWEST, "Bokeh.documents.at(-1).is_idle")
        print(f"{name}, {step} with a new run's figure drawn: {times[0]:.0f} ms")


def change_doses(user: lab.Lab) -> None:
    """Two regimens of 14 doses by weight, for 1000 subjects."""
    user.step("Projects")
    user.press("Phenobarbital: repeated doses")
    user.sees("phenobarbital.csv")
    user.fit(1)
    user.step("Simulation")
    for label, text in {"Dose": "2 * WT", "Interval": "12", "Number of doses": "14"}.items():
        user.enter(f"{label} of regimen 1", text)
        user.page.wait_for_timeout(500)
    user.enter("To time", "168")
    user.press("Add a regimen")
    user.sees("2 regimens")
    user.drawn(1)
    times = []
    for k in range(20):
        (field := user.field("Dose of regimen 2")).fill(f"{3 + k} * WT")
        times += repeated(user, 1, field, _KEY.replace("ArrowRight", "Enter"), _BAND)
    report("A changed dose", times)


def write_projects(parent: Path) -> None:
    """Each opens on its list of runs."""
    fit = sk.fit(MODELS["theophylline"], sk.datasets.theophylline(), progress=False)
    for size in _SIZES:
        project = Project(parent / f"{size}-0", lambda: analysis_for([]), Heading(f"{size} runs"))
        project.analysis.choose("step", "Runs")
        times = []
        for seed in range(size):
            started = time.perf_counter()
            project.analysis.add(replace(fit, seed=seed))
            times.append(1000 * (time.perf_counter() - started))
        for k in range(1, _COPIES):
            shutil.copytree(parent / f"{size}-0", parent / f"{size}-{k}")
    first, last = report("Saving runs 1 to 20", times[:20]), report("The last 20", times[-20:])
    print(f"  ratio {last / first:.2f}")


def reopen(user: lab.Lab) -> None:
    times: dict[int, list[float]] = {size: [] for size in _SIZES}
    for k in range(_COPIES):
        for size, own in times.items():
            user.step("Projects")
            listed = f"document.querySelectorAll('.sk-runs tbody tr').length == {size}"
            user.page.wait_for_timeout(4000)  # The other steps are built meanwhile.
            own += repeated(user, 1, user.field(f"Open {size}-{k}"), _CLICK, _NAME, listed)
    few, many = (report(f"Reopening {size} runs", own) for size, own in times.items())
    print(f"  ratio {many / few:.2f}")


def restart(folder: Path) -> None:
    """It lands in the project that was last open."""
    started = time.perf_counter()
    with lab.server(folder) as server, lab.opened(server.address) as user:
        user.field(f"View run {_SIZES[-1]}").wait_for()
        print(f"From `saemkit lab` to {_SIZES[-1]} runs: {time.perf_counter() - started:.1f} s")


def load_cow(user: lab.Lab, path: Path) -> None:
    user.step("Data")
    user.enter("Path", str(path.resolve()))
    user.sees("No column was recognised")
    user.choose("Subject", "cow")
    user.choose("Observation", "weight")
    user.drawn(1)
    user.step("Model")
    user.field("Equations").fill("y = A * (1 - B * exp(-k * t))")
    for name, value in {"A": "700", "B": "0.9", "k": "0.02"}.items():
        user.enter(f"Initial {name}", value)


def main(folder: Path) -> None:
    with lab.server(folder) as server, lab.opened(server.address, width=1440, height=900) as user:
        user.status.get_by_text("Compiling").wait_for(state="hidden")
        measure(user, "Theophylline", 0)
        for path in sys.argv[1:]:
            load_cow(user, Path(path))
            measure(user, "Cow", 6)
        change_doses(user)
        write_projects(folder / "lab" / "projects")
        reopen(user)
    restart(folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
