"""A project's sections, with those of its model's file."""

from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from saemkit._errors import ModelError
from saemkit.interchange._folders import Folder
from saemkit.interchange._source import SourceText
from saemkit.interchange.expressions._statements import Assign
from saemkit.interchange.monolix._library import library_model
from saemkit.interchange.monolix._syntax import Section, fields, sections, word

_KNOWN = {
    "DATAFILE": ("", "FILEINFO", "CONTENT", "SETTINGS"),
    "MODEL": ("", "COVARIATE", "POPULATION", "INDIVIDUAL", "LONGITUDINAL"),
}
# These say how the data were once made, or steer Monolix's algorithms and plots.
_IDLE = ("", "MONOLIX", "DATA_FORMATTING", "FIT", "PARAMETER")

Refuse = Callable[[str], NoReturn]  # For one statement.


class MonolixProject:
    def __init__(self, source: SourceText, folder: Folder, notes: list[str]) -> None:
        self.source, self._sections = source, list(sections(source))
        if not {x.part for x in self._sections} >= {"DATAFILE", "MODEL"}:
            source.refuse(
                0, "this is not a project of Monolix 2016 or later, with <DATAFILE> and <MODEL>."
            )
        for section in self._sections:
            if section.part not in _IDLE and section.name not in _KNOWN.get(section.part, ()):
                source.refuse(
                    section.line,
                    "this section cannot be translated. Export the data or the model without it.",
                )
        own = next(
            (x for x in self.assignments("LONGITUDINAL", "") if word(x[0].target) == "file"), None
        )
        if own:
            model = _model_file(
                path_in(own[0].value), folder, source.message(own[0].line, ""), notes
            )
            self._sections[:0] = sections(model, "MODEL")

    def sections(self, name: str, *blocks: str) -> list[Section]:
        """`name` is that of a section of the data or the model, or else of a whole part."""
        own = (
            x for x in self._sections if x.part != "DATA_FORMATTING" and (x.name or x.part) == name
        )
        return [x for x in own if x.block in blocks or not blocks]

    def assignments(self, name: str, block: str) -> Iterator[tuple[Assign, SourceText]]:
        for section in self.sections(name, block):
            yield from ((x, section.source) for x in section.statements() if isinstance(x, Assign))

    def settings(self, name: str, block: str = "") -> dict[str, Any]:
        return fields([x for x, _ in self.assignments(name, block)])

    def refuse(self, name: str, reason: str) -> NoReturn:
        """At the start of that section."""
        section = next(iter(self.sections(name)), None)
        (section.source if section else self.source).refuse(section.line if section else 0, reason)


def path_in(value: Any) -> str:
    """Newer projects write file={path='...'}."""
    return word(fields(value).get("path", value))


def _model_file(path: str, folder: Folder, place: str, notes: list[str]) -> SourceText:
    if path.startswith("lib:"):
        if (text := library_model(path[4:])) is None:
            raise ModelError(
                f"{place}only the models of Monolix's PK library are known by their names. Save "
                "this one's text from Monolix, and name that file here."
            )
        notes.append(f"{path} was rebuilt from its name.")
        return SourceText(path, text)
    if not (key := folder.find(path) or folder.namesake(path)):
        raise ModelError(f"{place}the model's file is missing. Put it beside the project.")
    return folder.source(key)
