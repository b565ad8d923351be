"""A file of another program's code, and the messages that point at its lines."""

from typing import NoReturn

from saemkit._errors import ModelError


class SourceText:
    """In both languages, a semicolon outside quotation marks starts a comment."""

    def __init__(self, name: str, text: str) -> None:
        self.name, self.lines = name, text.split("\n")

    def code(self, line: int) -> str:
        text, quote = self.lines[line - 1], ""
        for place, character in enumerate(text if ";" in text else ""):
            if character == ";" and not quote:
                return text[:place]
            opens = not quote and character in "'\"" and character in text[place + 1 :]
            if opens or character == quote:
                quote = "" if quote else character
        return text

    def comment(self, line: int) -> str:
        return self.lines[line - 1][len(self.code(line)) :].strip("; \t") if line else ""

    def message(self, line: int, reason: str) -> str:
        if not 0 < line <= len(self.lines):
            return f"{self.name}: {reason}"
        text = " ".join(self.code(line).split())
        text = text if len(text) <= 70 else text[:67] + "..."
        return f"{self.name}, line {line}, `{text}`: {reason}"

    def refuse(self, line: int, reason: str) -> NoReturn:
        """Line 0 is the file as a whole."""
        raise ModelError(self.message(line, reason)) from None
