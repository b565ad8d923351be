"""PREDPP's models: the compartments of each ADVAN, and the rates of change of the closed forms."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from saemkit._limits import STATES
from saemkit.interchange.expressions._nodes import ZERO, Line, Node, named, total
from saemkit.interchange.expressions._printing import unique_name
from saemkit.interchange.nonmem.stream._records import (
    ControlStream,
    abbreviates,
    setting,
    with_values,
)

GENERAL_LINEAR, GENERAL = (5, 7), (6, 8, 9, 13, 14, 15)
# Whether each has a depot, and the number of its peripheral compartments.
_CLOSED = {1: (0, 0), 2: (1, 0), 3: (0, 1), 4: (1, 1), 10: (0, 0), 11: (0, 2), 12: (1, 2)}
_TRANS = {0: (1, 2), 1: (1, 3, 4, 5, 6), 2: (1, 4, 6)}  # By the number of peripheral ones.
# A function in OTHER= is refused where the code calls it.
_KNOWN_ROUTINES = re.compile(
    r"(\w+=)?(ADV\w*|TRA\w*|TOL|SS)=?\d{1,2}|(ATOL|SSTOL|SSATOL|SUBROUTINES|OTHER)=.*|[DS]P|DOUBLE"
)
_COUNTS = ("NCOMPARTMENTS", "NCM", "NCOMPS")
_UNNAMED = re.compile(r"(?i)\b(COM\w*\s*)=(?=\s*(COM\w*\s*[=(]|$))")  # A COMP= with no value.

Flows = dict[tuple[int, int], Node]  # Amounts a unit of time, by source and target. 0 is outside.


class Compartments(NamedTuple):
    """They are numbered from 1."""

    advan: int
    trans: int
    names: list[str]  # Ours.
    labels: list[str]  # NONMEM's.
    dose: int  # The defaults.
    observed: int
    initially_off: list[int]
    tolerance: float  # Of NONMEM's own solver.
    line: int


def compartments(stream: ControlStream) -> Compartments:
    line = stream.required("SUBROUTINES")[0].line
    chosen = {"ADVAN": 0, "TRANS": 1, "TOL": 9}
    options = stream.options(*stream.named("SUBROUTINES"))
    for key, value in with_values(options, "ATOL", "SSTOL", "SSATOL", *chosen):
        text = (key.word + "=" + value.word if value else key.word).upper()
        if found := re.fullmatch(r"(?:\w+=)?([A-Z]+)=?([0-9]{1,2})", text):
            chosen |= {x: int(found[2]) for x in chosen if abbreviates(found[1], x)}
        if not _KNOWN_ROUTINES.fullmatch(text):
            stream.source.refuse(key.line, f"{text} is FORTRAN, which is never run. Take it out.")
    advan, trans, tolerance = chosen["ADVAN"], chosen["TRANS"], 10.0 ** -chosen["TOL"]
    if advan in GENERAL_LINEAR + GENERAL:
        return _declared(stream, Compartments(advan, trans, [], [], 1, 1, [], tolerance, line))
    if advan not in _CLOSED:
        stream.source.refuse(line, "saemkit reads ADVAN1 to ADVAN15, and has no delay equations.")
    depot, others = _CLOSED[advan]
    if trans not in ((1,) if advan == 10 else _TRANS[others]):
        stream.source.refuse(line, f"ADVAN{advan} has no TRANS{trans}. Check the two numbers.")
    peripheral = ["peripheral"] if others == 1 else ["peripheral1", "peripheral2"][:others]
    names = ["depot"] * depot + ["central", *peripheral]
    return Compartments(advan, trans, names, [x.upper() for x in names], 1, 1 + depot, [], 0, line)


def _declared(stream: ControlStream, model: Compartments) -> Compartments:
    records = [x._replace(text=_UNNAMED.sub(r"\1", x.text)) for x in stream.required("MODEL")]
    options = with_values(stream.options(*records), "NPARAMETERS", "NEQUILIBRIUM", *_COUNTS)
    attributes, count = list[list[str]](), 0
    for option in options:
        key, value = option
        if option.abbreviates("COMPARTMENT"):
            text = (value.group or value.word) if value else key.group
            words = re.findall(r"\"[^\"]*\"|'[^']*'|[^\s,]+", text.upper())
            attributes.append([x.strip("\"'") for x in words])
        elif value and any(map(option.abbreviates, _COUNTS)):
            count = stream.whole_number(value.word, key.line, STATES)
        elif not option.abbreviates("NPARAMETERS") and (value or key).word != "0":
            stream.source.refuse(key.line, f"{key.word} cannot be translated. Write it in $DES.")
    attributes += [[] for _ in range(count - len(attributes))]
    if not 0 < len(attributes) <= STATES:
        stream.source.refuse(records[0].line, f"declare 1 to {STATES} compartments.")

    def having(keyword: str, least: int = 4) -> list[int]:
        each = enumerate(attributes, 1)
        return [k for k, words in each if any(abbreviates(x, keyword, least) for x in words[1:])]

    if having("EQUILIBRIUM"):
        stream.source.refuse(records[0].line, "write an equilibrium's solution in $DES.")
    labels = [x[0] if x else f"A{k}" for k, x in enumerate(attributes, 1)]
    names: list[str] = []
    for label in labels:
        names.append(unique_name(f"a{label}" if label.isdigit() else label.lower(), names))
    numbered = {label: [k] for k, label in enumerate(labels, 1)}
    dosable = [k for k in range(1, len(labels) + 1) if k not in having("NODOSE")] or [1]
    dose = (having("DEFDOSE") or numbered.get("DEPOT") or dosable)[0]
    observed = (having("DEFOBSERVATION") or numbered.get("CENTRAL") or [1])[0]
    if given := setting(stream.options(*stream.named("TOL")), "NRD"):
        model = model._replace(tolerance=10.0 ** -stream.whole_number(given.word, given.line, 99))
    return model._replace(
        names=names, labels=labels, dose=dose, observed=observed, initially_off=having("INITIALOFF")
    )


def rates_of_change(
    model: Compartments,
    amounts: list[Node],
    variables: Mapping[str, Node],
    need: Callable[[str], Node],
) -> list[Node]:
    """`need` gives a variable that the model must define."""
    if model.advan in GENERAL:
        return [variables.get(f"DADT({k})", ZERO) for k in range(1, len(amounts) + 1)]
    flows = _closed(model, amounts, need) if model.advan in _CLOSED else _linear(amounts, variables)
    terms = [
        *((to, x) for (_, to), x in flows.items()),
        *((at, -x) for (at, _), x in flows.items()),
    ]
    return [total(x for at, x in terms if at == k) for k in range(1, len(amounts) + 1)]


def _linear(amounts: list[Node], variables: Mapping[str, Node]) -> Flows:
    """K12 or K1T2. The output compartment is 0, or the number after the last."""
    count = len(amounts)
    return {
        (source, target % (count + 1)): variables[name] * amounts[source - 1]
        for source in range(1, count + 1)
        for target in range(count + 2)
        for name in (f"K{source}{target}", f"K{source}T{target}")
        if name in variables and source != target
    }


def _closed(model: Compartments, amounts: list[Node], need: Callable[[str], Node]) -> Flows:
    depot, others = _CLOSED[model.advan]
    central, flows = 1 + depot, {(1, 2): need("KA") * amounts[0]} if depot else {}
    if model.advan == 10:
        return {(1, 0): need("VM") * amounts[0] / (need("KM") + amounts[0])}
    rates = _rate_constants(model.trans, central, others, need)
    return flows | {pair: rate * amounts[pair[0] - 1] for pair, rate in rates.items()}


def _rate_constants(trans: int, c: int, others: int, need: Callable[[str], Node]) -> Flows:
    """Of the central compartment c and those after it, from the NONMEM Users Guide, part VI."""
    outer = range(c + 1, c + 1 + others)
    if trans == 1:
        pairs = [pair for k in outer for pair in ((c, k), (k, c))]
        return {(c, 0): need("K")} | {(a, b): need(f"K{a}{b}") for a, b in pairs}
    if trans in (2, 3, 4):
        volume = need(f"V{c}" if trans == 4 else "V")
        rates = {(c, 0): need("CL") / volume}
        for k in outer:
            flow = need("Q" if others == 1 else f"Q{k}")
            rates[c, k] = flow / volume
            rates[k, c] = flow / (need(f"V{k}") if trans == 4 else need("VSS") - volume)
        return rates
    roots = [need(x) for x in ("ALPHA", "BETA", "GAMMA")[: 1 + others]]
    if trans == 5:
        ratio = need("AOB")
        back = [named(Line(f"K{c + 1}{c}"), (ratio * roots[1] + roots[0]) / (ratio + 1))]
    else:
        back = [need(f"K{k}{c}") for k in outer]
    return _from_exponents(c, roots, back)


def _from_exponents(c: int, roots: list[Node], back: list[Node]) -> Flows:
    """The exponents are the roots of the characteristic polynomial, which fixes the other rates."""
    if len(back) == 1:
        loss = named(Line("K"), roots[0] * roots[1] / back[0])
        out = [named(Line(f"K{c}{c + 1}"), total(roots) - back[0] - loss)]
    else:
        (alpha, beta, gamma), (second, third) = roots, back
        loss = named(Line("K"), alpha * beta * gamma / (second * third))
        pairs = alpha * beta + alpha * gamma + beta * gamma
        top = pairs + third * third - third * total(roots) - loss * second
        last = named(Line(f"K{c}{c + 2}"), top / (second - third))
        out = [named(Line(f"K{c}{c + 1}"), total(roots) - loss - last - second - third), last]
    rates = {(c, 0): loss}
    for k, (there, again) in enumerate(zip(out, back, strict=True), c + 1):
        rates |= {(c, k): there, (k, c): again}
    return rates
