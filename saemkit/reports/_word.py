"""The styles of a Word file, for those who give no reference document of their own."""

import io
import subprocess
from typing import Any

_INK = "2B2F36"
# In points, by pandoc's names for its styles. Compact is that of tables.
_SIZES = {"Normal": 10, "Title": 22, "Heading 1": 15, "Heading 2": 12, "Compact": 8}
_SIZES |= {"Caption": 9, "Verbatim Char": 8}


def default_reference() -> bytes:
    """pandoc's own, on A4, with smaller type and numbered pages."""
    import docx
    from docx.oxml.ns import qn
    from docx.shared import Mm, Pt, RGBColor

    command = ["pandoc", "--print-default-data-file", "reference.docx"]
    document: Any = docx.Document(io.BytesIO(subprocess.check_output(command)))
    styles = {x.name.title(): x for x in document.styles}
    for name, size in _SIZES.items():
        styles[name].font.size, styles[name].font.color.rgb = Pt(size), RGBColor.from_string(_INK)
    for name in "Title", "Heading 1", "Heading 2":
        styles[name].element.rPr.remove(styles[name].element.rPr.rFonts)
        styles[name].font.bold = True
    styles["Normal"].font.name = "Arial"  # As wide as the page's, which sets the columns' widths.
    styles["Title"].paragraph_format.alignment = 0
    for name in "Body Text", "First Paragraph":
        spacing = styles[name].paragraph_format
        spacing.space_before = spacing.space_after = Pt(5)
    styles["First Paragraph"].paragraph_format.keep_with_next = True
    styles["Table Caption"].paragraph_format.space_before = Pt(10)
    styles["Captioned Figure"].paragraph_format.space_before = Pt(10)
    for margin in styles["Table"].element.xpath(".//w:tblCellMar/*[@w:w > 0]"):
        margin.set(qn("w:w"), "40")  # In twentieths of a point, so that wide tables fit.
    section = document.sections[0]
    section.page_width, section.page_height = Mm(210), Mm(297)
    section.left_margin = section.right_margin = section.top_margin = section.bottom_margin = Mm(22)
    _add_page_number(section.footer.paragraphs[0])
    document.save(content := io.BytesIO())
    return content.getvalue()


def _add_page_number(paragraph: Any) -> None:
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    paragraph.alignment = 2  # To the right.
    field = f'<w:fldSimple {nsdecls("w")} w:instr="PAGE"><w:r><w:t>1</w:t></w:r></w:fldSimple>'
    paragraph.add_run().element.addnext(parse_xml(field))
