"""The library's messages in the forms' own words, with the choices that they offer."""

import re
from typing import Any, NamedTuple

from saemkit_widgets.state._fields import DATA_OPTIONS, SETTINGS, literal_in

_VALUE = r"""'[^']*'|"[^"]*"|True|False|\[[^\]]*\]|\{[^}]*\}"""
_OPTION = re.compile(
    rf"(?P<verb>\b(?:[Pp]ass|[Gg]ive) )?(?<![\w(,'\"`])(?P<name>{'|'.join(DATA_OPTIONS)})="
    rf"(?P<value>{_VALUE})?(?![\w=])(?: (?:in|to) read_data)?"
)
_SETTING = re.compile(rf"The setting ({'|'.join(SETTINGS)}) must be (.*), not (.*)\.")
_PHRASES = {
    "Set iiv=False": "Untick “Between subjects”",
    "with categories= in the model": "under “Categories”",
    "Use strata=": "Use “Strata”",
    "method='case' or 'parametric'": "the case or the parametric bootstrap",
    "method='case'": "the case bootstrap",
    "iiv=False": "“Between subjects” unticked",
    "iov=False": "“Between occasions” unticked",
    "Take iov=True out": "Untick it",
    "iov=True": "“Between occasions”",
    "error='combined'": "the error “combined”",
    "run sk.multistart": "press “Try several starts” under Fit",
    "model.with_initial(fit.estimates)": "“Start from these estimates”",
    "iterations or newton_steps": "iterations or Newton steps under Settings",
    "the setting importance_samples": "“Samples” under Settings",
    "importance_samples.": "“Samples” under Settings.",
    "Pass replicates=199 to simulate it, or use sk.compare for BIC.": "Press “Simulate the test”.",
    "or fit each candidate and use sk.compare": "or fit each candidate and compare them under Runs",
    "Make it a covariate of some parameter": "Tick a parameter under “Shifted by”",
    "sk.fit(..., priors=) finds": "A fit with priors finds",
    "Use sk.compare for AIC and BIC.": "Compare their BIC instead.",
    "give the model an sk.Solver with more max_steps": "raise the solver's “Most steps”",
    " In sk.regimen, give the times as a dictionary by output.": "",
    ", or pass a DataFrame": "",
    "Give them with values=, or pass a fit in place of the model.": "Give each an initial value.",
    "name another column or False": "choose another column or none",
    "by strata=": "by “Strata”",
    "time_after_dose needs": "“Time after dose” needs",
    "pairs of iterations (or None) and": "a whole number of iterations, or nothing, with",
    "give the level with above=": "fill in “Level for time_above”",
    ", or None": ", or empty",
}


class Remedy(NamedTuple):
    """An option of the data that a message names. With no value, the user must choose one."""

    option: str
    value: Any
    words: str


def worded(message: str) -> tuple[str, list[Remedy]]:
    remedies = []

    def option(found: re.Match[str]) -> str:
        remedies.append(remedy := _remedy(found["name"], literal_in(found["value"] or "")))
        verb = "give " if remedy.value is None else "choose "
        verb = verb.capitalize() if found[0][0] in "PG" else verb
        return f"{verb * bool(found['verb'])}“{remedy.words}”"

    def setting(found: re.Match[str]) -> str:
        given = "" if found[1] in ("schedule", "kernels") else f", not {found[3]}"
        return f"“{SETTINGS[found[1]].label}” must be {found[2]}{given.replace('None', 'empty')}."

    for phrase, words in _PHRASES.items():
        message = message.replace(phrase, words)
    return _SETTING.sub(setting, _OPTION.sub(option, message)), remedies


def _remedy(option: str, value: Any) -> Remedy:
    field = DATA_OPTIONS[option]
    if value is None or isinstance(value, dict):  # A dictionary is only ever an example.
        example = f" ({field.hint})" * isinstance(value, dict)
        return Remedy(option, None, field.label + example)
    if isinstance(value, list):
        return Remedy(option, value, f"{field.label}: {', '.join(map(str, value)) or 'none'}")
    words = field.choices.get(value, "none" if value is False else value)
    return Remedy(option, value, f"{field.label}: {words}")


def options_after(remedy: Remedy, options: Any) -> dict[str, Any]:
    """The option as the form holds it. A list adds to what is there."""
    name, value = remedy.option, remedy.value
    match name:
        case "fill_forward":
            value = list(dict.fromkeys([*options.get(name, ()), *value]))
        case "categorical":
            value = dict.fromkeys(value) | options.get(name, {})
        case "missing":  # A point is missing in any case, so it stands for no other code.
            value = " ".join([options.get(name, ""), *value]).strip() or "."
    return {name: value}
