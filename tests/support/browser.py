"""Pages opened in Chromium with the network blocked."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from saemkit._browser import find_browser

_FIGURES = 'Bokeh.index.roots.filter(root => root.model.type == "Column")'
# For each figure, the pixels of its panels that have a colour, as axes and text do not.
_COLOURED_PIXELS = """figures => figures.map(root => {
    const canvas = root.export("png").canvas
    const legend = root.model.children.length > 1 ? 60 : 0
    const {data} = canvas.getContext("2d").getImageData(0, legend, canvas.width, canvas.height)
    let count = 0
    for (let k = 0; k < data.length; k += 4) count += Math.abs(data[k] - data[k + 2]) > 40
    return count
})"""


@contextmanager
def opened(path, figures):
    """Fails on any console error, any request, or a figure that is not drawn."""
    faults = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_browser())
        page = browser.new_context(offline=True, viewport={"width": 1280, "height": 900}).new_page()
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("request", lambda r: r.url != path.as_uri() and faults.append(r.url))
        page.set_default_timeout(90_000)
        page.goto(path.as_uri())
        page.wait_for_function(f"window.Bokeh?.index && {_FIGURES}.length == {figures}")
        page.wait_for_function("Bokeh.documents.every(document => document.is_idle)")
        pixels = page.evaluate_handle(_FIGURES).evaluate(_COLOURED_PIXELS)
        assert len(pixels) == figures
        assert min(pixels) > 200, pixels
        yield page
    assert not faults
