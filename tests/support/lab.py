"""The workbench as `saemkit lab` serves it on this machine, driven as a user would drive it."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from typing import NamedTuple
from urllib.parse import urlsplit

import psutil
from playwright.sync_api import expect, sync_playwright

from saemkit._browser import find_browser

PATIENCE = 240_000  # In ms. The first fit may have to compile the engine.
_FIGURES = """() => [...window.Bokeh?.index ?? []].filter(view => {
    const box = view.el.getBoundingClientRect()
    const isShown = view.el.checkVisibility({opacityProperty: true}) && box.width * box.height > 0
    return view.parent === null && isShown && view.is_idle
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


class Server(NamedTuple):
    address: str  # As `saemkit lab` prints it, with its token.
    process: subprocess.Popen

    def kill(self):
        """With its kernels, and with no time to save anything."""
        own = psutil.Process(self.process.pid)
        for process in [own, *own.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()


@contextmanager
def server(folder, theme="Light", **variables):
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
        variables = os.environ | {k: str(folder / x) for k, x in own.items()} | variables
        process = subprocess.Popen(command, stderr=output, env=variables)
    try:
        deadline = time.monotonic() + 120
        address = r"http://127\.0\.0\.1:\d+/\S*token=\w+"
        while not ((found := re.search(address, log.read_text())) and is_listening(port)):
            assert process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        yield Server(found[0], process)
    finally:
        process.terminate()
        process.wait(60)


class Lab:
    def __init__(self, page):
        self.page, self.bench = page, page.locator(".sk-workbench")
        self.status = self.bench.locator(".sk-bar")

    def step(self, name):
        self.bench.get_by_role("tab", name=name, exact=True).click()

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
        return self.deviance_of(number)

    def deviance_of(self, number):
        """Waits until this run is in view."""
        expect(self.bench.locator(".sk-overview")).to_contain_text(re.compile(rf"Run {number}\D"))
        return float(self.status.locator("dd").first.inner_text())

    def choose(self, label, option):
        self.field(label).select_option(label=option)

    def download(self, name, folder):
        with self.page.expect_download() as started:
            self.bench.get_by_label(name, exact=True).locator("visible=true").click()
        started.value.save_as(path := folder / started.value.suggested_filename)
        return path

    def drawn(self, count):
        """Waits until this many figures are on show, each with marks in colour."""
        self.page.wait_for_function(
            f"({_COLOURED})().filter(pixels => pixels > 100).length == {count}", polling=200
        )

    def place_of(self, subject):
        """Where a point of this subject is on the screen, in the first plot that has one."""
        return self.page.wait_for_function(
            f"""subject => {{
                for (const root of ({_FIGURES})()) for (const view of root.views.all_views()) {{
                    const k = [...view.model.data_source?.data.id ?? []].indexOf(subject)
                    if (k < 0) continue
                    const box = view.plot_view.el.getBoundingClientRect()
                    return [box.left + view.glyph.sx[k], box.top + view.glyph.sy[k]]
                }}
            }}""",
            arg=subject,
        ).json_value()


@contextmanager
def browser(width=1280, height=800, theme="light"):
    """Gives a function that opens an address in a new tab.

    It fails on a script's error, or on a request for anything but this machine.
    """
    faults = []

    def tab(address):
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(f"{error}\n{error.stack}"))
        page.goto(address)
        return Lab(page)

    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=find_browser())
        context = chromium.new_context(
            viewport={"width": width, "height": height}, color_scheme=theme
        )
        context.set_default_timeout(PATIENCE)
        context.route(
            lambda url: urlsplit(url).hostname not in ("127.0.0.1", None),
            lambda route: (faults.append(route.request.url), route.abort()),
        )
        yield tab
    assert not faults, faults


@contextmanager
def opened(address, **window):
    with browser(**window) as tab:
        (lab := tab(address)).status.wait_for()
        yield lab
