"""[COVARIATE]: transformed and latent covariates, and their coefficients."""

from functools import partial
from typing import Any

from saemkit.data._cells import as_label
from saemkit.interchange.expressions._nodes import COLUMN, NAME, ONE, TEXT, make, total
from saemkit.interchange.expressions._printing import expression_text, unique_name
from saemkit.interchange.expressions._statements import Assign
from saemkit.interchange.monolix._code import Mlxtran, probability_name
from saemkit.interchange.monolix._model import MonolixModel
from saemkit.interchange.monolix._project import MonolixProject, Refuse
from saemkit.interchange.monolix._syntax import assignments_in, fields, listed, word, words
from saemkit.model._latent import Latent
from saemkit.model._names import coefficient_name

_LONGEST_COVARIATE = 200  # Nodes.


def add_covariates(project: MonolixProject, model: MonolixModel) -> None:
    """A transformation of numbers stays an expression, and one of categories becomes a column."""
    columns = {name: make(COLUMN, name) for name in model.data.columns}
    for name in ("COVARIATE", "INDIVIDUAL"):
        for statement, _ in project.assignments(name, ""):
            if levels := words(fields(statement.value).get("categories")):
                model.categories[word(statement.target)] = list(map(as_label, levels))
    code = Mlxtran(project.source)
    for section in project.sections("COVARIATE", "EQUATION"):
        code.run(section.statements())
    own = code.resolved(list(code.variables.values()), columns)
    model.meanings = columns | dict(zip(code.variables, own, strict=True))
    for statement, source in project.assignments("COVARIATE", "DEFINITION"):
        add = _add_groups if "transform" in fields(statement.value) else _add_latent
        add(model, statement, partial(source.refuse, statement.line))


def _add_groups(model: MonolixModel, statement: Assign, refuse: Refuse) -> None:
    name, said, data = word(statement.target), fields(statement.value), model.data
    groups = {word(x.target): words(x.value) for x in assignments_in(said.get("categories"))}
    if (column := word(said["transform"])) not in data.columns or not groups:
        refuse("a transformed category needs a column, and its groups of levels.")
    group_of = {as_label(x): group for group, levels in groups.items() for x in levels}
    data.categorical.append(added := data.add(name, data.labels(column).map(group_of).to_numpy()))
    model.meanings[name] = make(COLUMN, added)
    model.categories.setdefault(name, list(groups))


def _add_latent(model: MonolixModel, statement: Assign, refuse: Refuse) -> None:
    name, levels = word(statement.target), words(fields(statement.value).get("categories"))
    chances = {probability_name(x.target): x.value for x in assignments_in(statement.value)}
    given = [chances.get(f"P({name}={k})") for k in levels[:-1]]
    if len(levels) < 2 or not all(given) or "latent" in model.options:
        refuse("a covariate must be a column, a transformed one, or the one latent covariate.")
    latent = Latent(own := unique_name(name, model.data.columns), len(levels))
    shares = [model.estimate(x, refuse) for x in given]
    model.options["latent"], model.meanings[name] = dict([latent]), make(NAME, own)
    model.categories[name] = [str(k + 1) for k in range(len(levels))]
    model.estimates |= dict(zip(latent.shares, [*shares[1:], ONE - total(shares)], strict=True))


def add_coefficients(
    model: MonolixModel, parameter: str, said: dict[str, Any], refuse: Refuse
) -> list[str]:
    """It gives the text of each of the parameter's covariates."""
    covariates, given = words(said.get("covariate")), listed(said.get("coefficient"))
    if len(covariates) == 1 and covariates[0] in model.categories and len(given) > 1:
        given = [said["coefficient"]]
    if len(given) != len(covariates) or not all(x in model.meanings for x in covariates):
        refuse("each covariate must be one of [COVARIATE], and have its coefficient.")
    texts = []
    for covariate, coefficients in zip(covariates, given, strict=True):
        node, levels = model.meanings[covariate], model.categories.get(covariate)
        values = [model.estimate(x, refuse) for x in listed(coefficients)]
        if not node.has_only(COLUMN, NAME, TEXT) or node.size > _LONGEST_COVARIATE:
            refuse(f"{covariate} must be a short formula in the data's columns.")
        if len(values) != len(levels or [""]):
            refuse(f"{covariate} needs one coefficient, or one for each category.")
        texts.append(text := node.label if node.head in (COLUMN, NAME) else expression_text(node))
        if not levels:
            model.estimates[coefficient_name(parameter, text)] = values[0]
            continue
        if node.head == NAME and values[0].value != 0:
            refuse("the first latent class must be the reference. Choose it in Monolix.")
        by_level = dict(zip(levels, values, strict=True))
        if (reference := next((k for k, x in by_level.items() if x.value == 0), None)) is None:
            refuse(f"one category of {covariate} must have a coefficient of 0.")
        del by_level[reference]
        model.estimates |= {coefficient_name(parameter, text, k): x for k, x in by_level.items()}
    return texts
