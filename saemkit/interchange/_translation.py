"""The parts of a model as a reader gathers them, each estimate in the other program's terms."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from saemkit._errors import ModelError
from saemkit.interchange._source import SourceText
from saemkit.interchange.expressions._nodes import (
    COLUMN,
    ESTIMATE,
    NAME,
    REFUSAL,
    STATE,
    ZERO,
    Node,
    evaluate,
    leaves_of,
    substituted,
)
from saemkit.interchange.expressions._printing import (
    equations_text,
    expression_text,
    plain,
    unique_name,
)
from saemkit.interchange.expressions._probe import Declared
from saemkit.model._model import Model, specification_of
from saemkit.model._names import COVARIANCES, SHARES, RandomEffect
from saemkit.model._parameters import Parameter, link_of

Numbers = Mapping[Node, float]  # By the other program's estimates.
Pair = tuple[RandomEffect, RandomEffect]


def blocks_of(effects: Sequence[RandomEffect], linked: Iterable[Pair]) -> list[list[RandomEffect]]:
    """The groups that these pairs connect, each in the order of `effects`."""
    groups: list[set[RandomEffect]] = []
    for pair in map(set, linked):
        joined = pair.union(*(x for x in groups if x & pair))
        groups = [*(x for x in groups if not x & pair), joined]
    return [[x for x in effects if x in group] for group in groups]


@dataclass
class Translation:
    source: SourceText
    declared: dict[Node, Declared] = field(default_factory=dict)
    system: dict[str, Node] = field(default_factory=dict)  # By target, such as ddt[central].
    outputs: dict[str, Node] = field(default_factory=dict)  # By name.
    errors: dict[str, str | Node] = field(default_factory=dict)  # A name, or the SD.
    definitions: dict[str, Node] = field(default_factory=dict)  # Of names that are used above.
    parameters: dict[str, Parameter] = field(default_factory=dict)
    estimates: dict[str, Node] = field(default_factory=dict)  # Ours, from theirs.
    options: dict[str, Any] = field(default_factory=dict)  # Other arguments of Model.
    heading: list[str] = field(default_factory=list)  # Comments above the equations.
    notes: list[str] = field(default_factory=list)

    @property
    def roots(self) -> list[Node]:
        parts = self.system, self.definitions, self.outputs, self.errors
        return [x for part in parts for x in part.values() if isinstance(x, Node)]

    @property
    def initial(self) -> dict[Node, float]:
        return {leaf: x.initial for leaf, x in self.declared.items()}

    def substitute(self, replacements: Mapping[Node, Node]) -> None:
        new = iter(substituted(self.roots, replacements))
        for part in self.system, self.definitions, self.outputs, self.errors:
            part.update({k: next(new) for k, x in part.items() if isinstance(x, Node)})

    def new_name(self, wanted: str) -> str:
        read = leaves_of(self.roots, COLUMN, STATE, NAME)
        return unique_name(wanted, {*self.parameters, *self.definitions, *(x.label for x in read)})

    def term_name(self, term: str, output: str) -> str:
        return f"{term}({output})" if len(self.outputs) > 1 else term

    def correlate(self, block: Sequence[RandomEffect], covariances: Mapping[Pair, Node]) -> None:
        """Each pair is in the block's order."""
        option = "correlated_iov" if block[0].within else "correlated"
        self.options.setdefault(option, []).append([x.parameter for x in block])
        for a, b in combinations(block, 2):
            self.estimates[a.covariance(b)] = covariances.get((a, b), ZERO)

    def refuse_what_is_needed(self, others: Iterable[Node] = ()) -> None:
        """Code that cannot be translated is refused only if a prediction depends on it."""
        for leaf in leaves_of([*self.roots, *others], REFUSAL):
            raise ModelError(leaf.label)

    def values(self, numbers: Numbers) -> dict[str, float]:
        """Our estimates, from the other program's."""
        found = evaluate(list(self.estimates.values()), numbers.__getitem__)
        return dict(zip(self.estimates, map(float, found), strict=True))

    def slope(self, name: str, numbers: Numbers, scale: float) -> float:
        """Of one of our estimates, in the one free estimate of theirs that gives it."""
        (leaf,) = self._free(node := self.estimates[name])
        ends = numbers[leaf] + 1e-6 * scale * np.array([-1, 1])
        (values,) = evaluate([node], numbers.__getitem__, {leaf: ends})
        return float(np.diff(values)[0] / np.diff(ends)[0])

    def standard_errors(self, numbers: Numbers, errors: Numbers) -> dict[str, float]:
        """By the delta method. One that would need the covariance of two estimates is NaN."""
        found = dict.fromkeys(self.estimates, np.nan)
        for name, node in self.estimates.items():
            if len(free := self._free(node)) == 1 and (se := errors.get(free[0], np.nan)) > 0:
                found[name] = se * abs(self.slope(name, numbers, se))
        return found

    def origins(self) -> dict[str, str]:
        """What each estimate is, in the other program's terms."""
        return {k: expression_text(x) for k, x in self.estimates.items() if x.has(ESTIMATE)}

    def model(self) -> Model:
        self.refuse_what_is_needed()
        alone = len(self.outputs) == 1
        outputs = {"y" if alone else f'y["{k}"]': x for k, x in self.outputs.items()}
        own = {name: x for name, x in self.errors.items() if isinstance(x, Node)}
        states = [x[4:-1] for x in self.system if x.startswith("ddt[")]
        taken = [*self.parameters, *self.definitions, *states]
        paragraphs = [self.system, self.definitions | outputs]
        text, sds = equations_text(paragraphs, list(own.values()), taken)
        errors = self.errors | dict(zip(own, sds, strict=True))
        values, kinds = self.values(self.initial), set(errors.values())
        known = {name: x for name, x in values.items() if not np.isnan(x)}
        heading = "".join(f"# {plain(line)}\n" for line in self.heading)
        fixed = {k: known.pop(k) for k in list(known) if not self._free(self.estimates[k])}
        arguments: dict[str, Any] = {
            "equations": heading + "\n" * bool(heading) + text,
            "parameters": self.parameters,
            "error": errors if len(kinds) > 1 else next(iter(kinds), "constant"),
            "initial": known,
            "fixed": fixed,
        }
        try:
            model = Model(**arguments, **self.options)
            bounds = self._bounds(model)
            return Model(**arguments, **self.options, bounds=bounds) if bounds else model
        except ModelError as error:
            self.source.refuse(0, f"its translation is not a model that saemkit can fit. {error}")

    def _free(self, node: Node) -> list[Node]:
        return [x for x in leaves_of([node], ESTIMATE) if not self.declared[x].is_fixed]

    def _bounds(self, model: Model) -> dict[str, tuple[float, float]]:
        """Those that say more than the estimate's own range does. Each mapping is monotonic."""
        bounds = {}
        for name, node in self.estimates.items():
            if len(free := self._free(node)) != 1 or node.head == "fabs":
                continue
            initial, _, low, high, *_ = self.declared[free[0]]
            points = np.array([low, high, initial, initial + 1e-6 * (abs(initial) or 1)])
            (ends,) = evaluate([node], self.initial.__getitem__, {free[0]: points})
            least, most = link_of(specification_of(model).distribution_of(name)).range
            ends = np.where(np.isinf(points), np.nan, ends)
            low, high = ends[:2][::-1] if ends[3] < ends[2] else ends[:2]
            found = low if low > least else -np.inf, high if high < most else np.inf
            if np.isinf(found).all():
                continue
            if name.startswith(SHARES + COVARIANCES):
                self.notes.append(f"{name} can have no bounds, so {free[0].label} loses its own.")
            else:
                bounds[name] = float(found[0]), float(found[1])
        return bounds
