from pathlib import Path

import docx
import nbformat
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import sync_playwright

import saemkit as sk
from saemkit import reports
from saemkit._browser import find_browser
from saemkit.cli import main
from saemkit.reports._documents import write_documents
from saemkit.reports._html import as_html
from saemkit.reports._showing import CAPTION
from saemkit.reports._word import default_reference
from support.word_and_pdf import check_documents, pdf_pages, squeezed, word_text

AWKWARD = r"<b>a_b_c</b> *d* $e$ [f](g) \h &amp; {i} </script>"


def page_of(folder, *shown):
    """As if a notebook had displayed these."""
    cell = nbformat.v4.new_code_cell()
    for x in shown:
        if hasattr(x, "_repr_markdown_"):
            forms = {"text/markdown": x.data}
        else:
            forms = {CAPTION: x} if isinstance(x, str) else {"text/html": x._repr_html_()}
        cell.outputs.append(nbformat.v4.new_output("display_data", forms))
    (path := folder / "a.html").write_text(as_html(nbformat.v4.new_notebook(cells=[cell])), "utf-8")
    return path


@pytest.fixture
def html(tmp_path):
    model = sk.library.pk()
    long = pd.DataFrame({"value": [f"{k} {AWKWARD}" for k in range(120)]})
    wide = pd.DataFrame([[f"wide{k:03}" for k in range(20)]])
    return page_of(
        tmp_path,
        reports.heading(AWKWARD, 1),
        reports.heading(f"Model {AWKWARD}"),
        reports.equations(model),
        f"Diagram {AWKWARD}",
        reports.compartments(model),
        reports.heading("Tables"),
        f"Long {AWKWARD}",
        reports.paragraphs(f"Text {AWKWARD}", long, wide),
        reports.heading("Last", 3),
    )


def test_word_and_pdf_have_every_heading_row_and_figure_and_text_stays_text(html):
    write_documents(html, ["docx", "pdf"], None)
    check_documents(html)
    texts = word_text(html.with_suffix(".docx")), "".join(pdf_pages(html.with_suffix(".pdf")))
    for text in map(squeezed, texts):
        for place in "Model", "Diagram", "Long", "Text", "119":
            assert squeezed(f"{place} {AWKWARD}") in text
        assert squeezed(f"{AWKWARD}, continued") in text


def test_word_takes_the_styles_and_the_header_of_a_reference_document(html, tmp_path):
    (path := tmp_path / "house style.docx").write_bytes(default_reference())
    house = docx.Document(path)
    house.styles["Normal"].font.name = "Georgia"
    house.sections[0].header.paragraphs[0].text = "Confidential"
    house.save(path)
    write_documents(html, ["docx"], path)
    found = docx.Document(html.with_suffix(".docx"))
    assert found.styles["Normal"].font.name == "Georgia"
    assert found.sections[0].header.paragraphs[0].text == "Confidential"


def test_a_page_whose_scripts_are_blocked_says_how_to_see_its_figures(html):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_browser())
        for has_scripts in True, False:
            page = browser.new_page(java_script_enabled=has_scripts)
            page.goto(html.as_uri())
            assert ("Trust HTML" in page.inner_text("main")) != has_scripts


def test_a_table_with_no_caption_takes_its_sections_name(tmp_path):
    table = reports.paragraphs(pd.DataFrame({"a": [1]}))
    path = page_of(tmp_path, reports.heading("Doses"), "Given", table, table)
    page = BeautifulSoup(path.read_text("utf-8"), "html.parser")
    assert [x.get_text() for x in page.select("caption")] == ["Given", "Doses"]


@pytest.mark.parametrize(
    ("options", "missing", "remedy"),
    [
        (["--format", "odt"], None, "any of html,docx,pdf"),
        (["--format", ""], None, "any of html,docx,pdf"),
        (["--format", "pdf"], "saemkit.reports._documents.find_spec", "[documents]"),
        (["--format", "docx"], "shutil.which", "need pandoc"),
        (["--reference-doc", "text.docx"], None, "Add --format docx"),
        (["--format", "docx", "--reference-doc", "text.docx"], None, "is a Word file"),
        (["--format", "docx", "--reference-doc", "absent.docx"], None, "absent.docx"),
    ],
)
def test_what_is_missing_is_named_before_the_work_starts(
    options, missing, remedy, tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    Path("text.docx").write_text("Not a Word file")
    monkeypatch.delattr("saemkit.reports._run.execute")
    if missing:
        monkeypatch.setattr(missing, lambda name: None)
    assert main(["report", "theophylline", "-o", "out", *options]) == 1
    assert remedy in capfd.readouterr().err
    assert not Path("out").exists()
