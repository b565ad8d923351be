"""Word and PDF files, read back by libraries that did not write them."""

import re
import unicodedata

import docx
from bs4 import BeautifulSoup
from pypdf import PdfReader


def squeezed(text):
    """A PDF keeps no spaces of its own, and has ligatures and mathematical letters."""
    return re.sub(r"\s", "", unicodedata.normalize("NFKC", text))


def word_text(path):
    return "".join(docx.Document(path).element.xpath("//w:t/text()"))


def pdf_pages(path):
    return [squeezed(page.extract_text()) for page in PdfReader(path).pages]


def check_documents(html):
    """Both have the page's headings, tables and figures."""
    page = BeautifulSoup(html.read_text("utf-8"), "html.parser").main
    headings = [x.get_text() for x in page.select("h2, h3")]
    _check_word(html.with_suffix(".docx"), page, headings)
    _check_pdf(html.with_suffix(".pdf"), page, headings)


def _check_word(path, page, headings):
    document = docx.Document(path)

    def styled(name):
        return [x for x in document.paragraphs if x.style.name.title().startswith(name)]

    assert [x.text for x in styled("Title")] == [page.h1.get_text()]
    assert [
        "".join(x._p.xpath(".//w:t/text() | .//m:t/text()")) for x in styled("Heading")
    ] == headings
    rows = [len(x.select("tr")) for x in page.select("table")]
    assert [len(x.rows) for x in document.tables] == rows
    fields = " ".join(document.element.xpath("//w:fldSimple/@w:instr"))
    assert fields.count("SEQ Table") == len(rows)
    assert fields.count("SEQ Figure") == len(document.inline_shapes) == len(page.select("figure"))
    assert len(document.element.xpath("//m:oMath")) == len(page.select("math"))
    assert not any(x.is_external for x in document.part.rels.values() if "image" in x.reltype)
    for shape in document.inline_shapes:
        image = document.part.related_parts[shape._inline.xpath(".//a:blip/@r:embed")[0]].image
        assert image.px_width / shape.width.inches > 180
        assert shape.height.inches < 8.5


def _check_pdf(path, page, headings):
    pages, reader = pdf_pages(path), PdfReader(path)
    for number, text in enumerate(pages, 1):
        assert f"Page{number}of{len(pages)}" in text
    contents = "".join(pages).partition("Contents")[2]
    for heading in map(squeezed, headings):
        assert contents.startswith(heading)
        number, contents = re.match(r"(\d+)(.*)", contents.removeprefix(heading)).groups()
        assert heading in pages[int(number) - 1]
    # A figure that was cut would be on two pages.
    pictures = [x for own in reader.pages for x in own["/Resources"].get("/XObject", {}).values()]
    assert sum(x["/Subtype"] == "/Image" for x in pictures) == len(page.select("figure"))
    for row in page.select("tbody tr:not(:has(math))"):
        assert any(squeezed(row.get_text()) in text for text in pages), row.get_text()
