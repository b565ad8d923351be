"""The workbench in a real JupyterLab on this machine, driven as a user would drive it."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

from saemkit.plots._output import find_browser

PATIENCE = 240_000  # In ms. The first fit may have to compile the engine.
_FIGURES = """() => [...window.Bokeh?.index ?? []].filter(view => {
    const box = view.el.getBoundingClientRect()
    return view.parent === null && box.width > 0 && box.height > 0 && view.is_idle
})"""
_COLOURED = f"""() => ({_FIGURES})().map(view => {{
    const canvas = view.export("png").canvas
    const {{data}} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height)
    let count = 0
    for (let k = 0; k < data.length; k += 4) count += Math.abs(data[k] - data[k + 2]) > 40
    return count
}})"""


def is_listening(port):
    """Jupyter prints its address a moment before it listens."""
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def server(folder, theme="Light"):
    """Gives the address, with its token, that `saemkit lab` prints."""
    settings = folder / "settings" / "@jupyterlab" / "apputils-extension"
    settings.mkdir(parents=True, exist_ok=True)
    for name, values in {
        "themes": {"theme": f"JupyterLab {theme}"},
        "notification": {"fetchNews": "false"},
    }.items():
        (settings / f"{name}.jupyterlab-settings").write_text(json.dumps(values))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    own = {"JUPYTERLAB_SETTINGS_DIR": "settings", "JUPYTERLAB_WORKSPACES_DIR": "layouts"}
    own |= {
        "JUPYTER_RUNTIME_DIR": "runtime",
        "JUPYTER_CONFIG_DIR": "config",
        "IPYTHONDIR": "ipython",
    }
    command = [
        sys.executable,
        "-m",
        "saemkit",
        "lab",
        folder / "lab",
        "--no-browser",
        "--port",
        str(port),
    ]
    with (log := folder / "server.log").open("w") as output:
        process = subprocess.Popen(
            command, stderr=output, env=os.environ | {k: str(folder / x) for k, x in own.items()}
        )
    try:
        deadline = time.monotonic() + 120
        address = r"http://127\.0\.0\.1:\d+/\S*token=\w+"
        while not ((found := re.search(address, log.read_text())) and is_listening(port)):
            assert process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        yield found[0]
    finally:
        process.terminate()
        process.wait(60)


class Lab:
    def __init__(self, page):
        self.page, self.bench = page, page.locator(".sk-workbench")
        self.status = self.bench.locator(".sk-status")

    def step(self, name):
        self.bench.get_by_role("tab", name=name).click()

    def press(self, name):
        self.bench.get_by_role("button", name=name, exact=True).click()

    def field(self, label):
        return self.bench.get_by_label(label, exact=True).locator("visible=true")

    def enter(self, label, text):
        self.field(label).fill(text)
        self.field(label).press("Enter")

    def upload(self, path):
        with self.page.expect_file_chooser() as chooser:
            self.bench.get_by_role("button", name="Upload").click()
        chooser.value.set_files(path)

    def sees(self, text):
        expect(self.bench.get_by_text(text).locator("visible=true").first).to_be_visible()

    def fit(self, number):
        self.press("Fit")
        expect(self.status).to_contain_text(f"Run {number}:")
        return float(re.search(r"2LL (-?[\d.]+\d)", self.status.inner_text())[1])

    def drawn(self, count):
        """Waits until this many figures are on show, each with marks in colour."""
        self.page.wait_for_function(
            f"({_COLOURED})().filter(pixels => pixels > 100).length == {count}", polling=200
        )

    def place_of(self, subject):
        """Where a point of this subject is on the screen, in the first plot that has one."""
        return self.page.evaluate(
            f"""subject => {{
                for (const root of ({_FIGURES})()) for (const view of root.views.all_views()) {{
                    const k = [...view.model.data_source?.data.id ?? []].indexOf(subject)
                    if (k < 0) continue
                    const box = view.plot_view.el.getBoundingClientRect()
                    return [box.left + view.glyph.sx[k], box.top + view.glyph.sy[k]]
                }}
            }}""",
            subject,
        )


@contextmanager
def opened(address, height=800):
    """Fails on a script error, or a request for anything but the server."""
    faults, host = [], urlsplit(address).netloc
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_browser())
        page = browser.new_page(viewport={"width": 1280, "height": height})
        page.set_default_timeout(PATIENCE)
        page.on("pageerror", lambda error: faults.append(f"{error}\n{error.stack}"))
        page.route(
            lambda url: urlsplit(url).netloc != host,
            lambda route: (faults.append(route.request.url), route.abort()),
        )
        page.goto(address)
        page.get_by_text("Python 3 (ipykernel) | Idle").wait_for()
        page.locator(".jp-CodeCell .cm-content").first.click()
        page.keyboard.press("Control+Enter")
        lab = Lab(page)
        lab.status.wait_for()
        yield lab
    assert not faults, faults
