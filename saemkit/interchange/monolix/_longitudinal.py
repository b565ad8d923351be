"""[LONGITUDINAL]: the structural model, its doses and its outputs."""

from collections.abc import Sequence

from saemkit.data._cells import as_label
from saemkit.interchange.expressions._nodes import (
    COLUMN,
    NAME,
    ONE,
    STATE,
    TIME,
    ZERO,
    Node,
    apply,
    choice,
    make,
    total,
)
from saemkit.interchange.expressions._printing import unique_name
from saemkit.interchange.monolix._code import Mlxtran
from saemkit.interchange.monolix._doses import route_doses
from saemkit.interchange.monolix._macros import DoseRoute, Macros
from saemkit.interchange.monolix._model import MonolixModel
from saemkit.interchange.monolix._observations import add_output
from saemkit.interchange.monolix._project import MonolixProject
from saemkit.interchange.monolix._syntax import fields, word, words

_BLOCKS = ("", "PK", "EQUATION", "DEFINITION", "OUTPUT", "DESCRIPTION")
_OF_A_DOSE = {"lag": ("lag", ZERO), "bioav": ("share", ONE), "dur": ("duration", None)}


def add_structure(project: MonolixProject, model: MonolixModel) -> tuple[dict[str, str], str]:
    """It gives Monolix's name for each output, and the `start` of `read_data`."""
    macros = Macros(project.source, model.notes)
    code = macros.code
    for section in project.sections("LONGITUDINAL"):
        if section.block not in _BLOCKS:
            section.source.refuse(section.line, f"{section.block}: cannot be translated.")
        if section.block in ("PK", "EQUATION"):
            code.source = section.source
            code.run(section.statements())
    states = _states(macros, model)
    meanings = {**_inputs(project, model), "t": TIME, **_of_the_last_dose(macros.routes, states)}
    meanings |= {theirs: make(STATE, name) for theirs, name in states.items()}

    def resolve(own: Mlxtran, node: Node) -> Node:
        return own.resolved([node], meanings)[0]

    outputs = _fitted(project, model)
    definitions = {word(x[0].target): x for x in project.assignments("LONGITUDINAL", "DEFINITION")}
    model.outputs = dict.fromkeys(outputs, ZERO)  # An error term's name depends on their number.
    for name, theirs in outputs.items():
        if theirs not in definitions:
            project.refuse("FIT", f"no DEFINITION gives the observation {theirs}. Add it.")
        statement, code.source = definitions[theirs]
        add_output(model, name, statement, code, resolve)
    _add_system(model, macros, states, meanings)
    is_stiff = word(code.variables.get("odeType", ZERO).unnamed) == "stiff"
    is_closed = not macros.is_nonlinear and not any(x.startswith("ddt_") for x in code.variables)
    model.is_solved_roughly = not (is_stiff or is_closed)
    return outputs, _start(project, model, code)


def _states(macros: Macros, model: MonolixModel) -> dict[str, str]:
    """Ours by Monolix's names. The first to be dosed comes first, where a regimen expects it."""
    own = [name[4:] for name in macros.code.variables if name.startswith("ddt_")]
    found: dict[str, str] = {}
    for name in [*(x.state for x in macros.routes), *macros.flows, *own]:
        found.setdefault(name, unique_name(name, [*model.parameters, *found.values()]))
    return found


def _inputs(project: MonolixProject, model: MonolixModel) -> dict[str, Node]:
    """Regressors take the data's columns in the order of `input`, whatever their names."""
    said = [x for x, _ in project.assignments("LONGITUDINAL", "")]
    names = [name for x in said if word(x.target) == "input" for name in words(x.value)]
    regressors = {word(x.target) for x in said if word(fields(x.value).get("use")) == "regressor"}
    columns = [make(COLUMN, x) for x in model.data.regressors]
    if len(columns) < len(regressors):
        project.refuse("CONTENT", f"the model's {len(regressors)} regressors each need a column.")
    in_order = [name for name in dict.fromkeys(names) if name in regressors]
    own = {name: model.meanings[name] for name in names if name in model.meanings}
    return own | dict(zip(in_order, columns, strict=False))


def _of_the_last_dose(routes: Sequence[DoseRoute], states: dict[str, str]) -> dict[str, Node]:
    if len(routes) != 1 or routes[0].lag is not ZERO:
        return {}
    state = states[routes[0].state]
    return {"tDose": TIME - make(NAME, f"tad[{state}]"), "amtDose": make(NAME, f"dose[{state}]")}


def _fitted(project: MonolixProject, model: MonolixModel) -> dict[str, str]:
    """Monolix's name for each of our outputs. The data keep the rows of those alone."""
    fit, said = project.settings("FIT"), model.data.content["dv"]
    given, theirs = words(fit.get("data")), words(fit.get("model"))
    if not theirs or len(given) != len(theirs):
        project.refuse("FIT", "pair each of the data's observations with one of the model's.")
    identifiers = words(said.get("yname", said.get("ytype")))
    by_name = dict(zip(words(said.get("name")), identifiers, strict=False))
    ours = theirs if len(theirs) > 1 else ["y"]
    labels = [as_label(by_name.get(x, x)) for x in given]
    if "dvid" in model.data.roles and not identifiers and len(given) == 1:
        labels = model.data.labels(model.data.roles["dvid"]).dropna().tolist()[:1] or labels
    model.data.keep_outputs(dict(zip(labels, ours, strict=True)))
    return dict(zip(ours, theirs, strict=True))


def _add_system(
    model: MonolixModel, macros: Macros, states: dict[str, str], meanings: dict[str, Node]
) -> None:
    code, system = macros.code, {}
    for theirs, name in states.items():
        flows = sorted(macros.flows.get(theirs, []), key=lambda x: x.head == "negative")
        system[f"ddt[{name}]"] = total([code.variables.get(f"ddt_{theirs}", ZERO), *flows])
    column = make(COLUMN, route_doses(model.data, macros.routes, states))
    for theirs, name in states.items():
        if initial := code.variables.get(f"{theirs}_0"):
            system[f"init[{name}]"] = initial
        routes = {k: x._asdict() for k, x in enumerate(macros.routes, 1) if x.state == theirs}
        for kind, (part, default) in _OF_A_DOSE.items():
            values = [(apply("==", column, k), x[part]) for k, x in routes.items() if x[part]]
            if any(x is not default for _, x in values):
                system[f"{kind}[{name}]"] = choice(values[:-1], values[-1][1])
    model.system = dict(zip(system, code.resolved(list(system.values()), meanings), strict=True))


def _start(project: MonolixProject, model: MonolixModel, code: Mlxtran) -> str:
    """With no t0, Monolix starts at each subject's first row."""
    start = code.variables.get("t0") or code.variables.get("t_0")
    if start is None:
        return "first"
    earliest = model.data.numbers("time").min()
    if start.value is None or not (start.value == 0 or start.value >= earliest):
        code.source.refuse(start.label.number, "t0 must be 0, or a time within the data.")
    if start.value > earliest:
        has_begun = apply(">=", TIME, start.value)
        for target in (x for x in model.system if x.startswith("ddt")):
            model.system[target] = apply("where", has_begun, model.system[target], 0)
    return "zero" if start.value >= 0 else "first"
