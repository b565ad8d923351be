"""Terms become machine code, which the cached engine calls through bare addresses."""

import hashlib
import sys
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from saemkit._errors import SaemkitError
from saemkit.kernels.compiler._jit import cache_folder, callback
from saemkit.kernels.compiler._store import write_whole
from saemkit.kernels.numerics._lanes import LANES
from saemkit.model.dynamics._system import state_input
from saemkit.model.language._program import Input, Program
from saemkit.model.language._terms import Tape, Term, ancestry

LANE_POINTER, FLOAT_POINTER = types.CPointer(LANES), types.CPointer(types.float64)
_MODULE = """\
from saemkit.kernels.codegen._emission import runner

run = runner({steps})


def function({arguments}):
    run(({arguments},))
"""
_ONCE, _BY_RUN, _BY_ROW = range(3)  # How often a term is worked out.

# Never dropped, since the engine holds bare addresses.
_compiled: dict[str, Any] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Place(Input):
    """An element of the argument with this name. One with a stride moves on with each row."""

    offset: int = 0
    stride: int = 0
    is_carried: bool = False  # Whether each row reads what the last one stored.
    is_covariate: bool = False  # What depends on these alone is kept until one of them changes.

    @property
    def frequency(self) -> int:
        if self.is_covariate:
            return _BY_RUN
        return _BY_ROW if self.stride or self.is_carried else _ONCE


class InputLayout(NamedTuple):
    """Where a program's inputs are found."""

    links: tuple[tuple[str, Program], ...]  # In phi's order: each name, and its value from phi.
    columns: tuple[Input, ...]
    states: tuple[str, ...]
    # For each covariate that changes with time: the places of its parameter and of its
    # coefficient in phi, and that of its column.
    shifts: tuple[tuple[int, int, int], ...]
    covariates: tuple[int, ...]  # The columns that are likely to be the same from row to row.

    def bind(self, tape: Tape, columns: list[Term], states: list[Term]) -> dict[Input, Term]:
        phi = [tape.leaf(Place("phi", offset=k)) for k in range(len(self.links))]
        for parameter, coefficient, column in self.shifts:
            phi[parameter] += phi[coefficient] * columns[column]
        bound = dict(zip(self.columns, columns, strict=True))
        bound |= dict(zip(map(state_input, self.states), states, strict=True))
        for (name, link), value in zip(self.links, phi, strict=True):
            (bound[Input(name)],) = tape.run(link, dict.fromkeys(link.inputs, value).__getitem__)
        return bound


def compile_function(arguments: Mapping[str, Any], stores: Mapping[Term, Term]) -> int:
    """The address of code that puts each value in its place. It reads all before it stores any."""
    text = _module_text(list(arguments), stores)
    with _lock:
        if text not in _compiled:
            _compiled[text] = callback(_import(text).function, types.void(*arguments.values()))
        return int(_compiled[text].address)


def _module_text(arguments: list[str], stores: Mapping[Term, Term]) -> str:
    """It holds numbers and our own names, and no text of the user's."""

    def frequency(term: Term) -> int:
        places = (x.head for x in (term, *term.inputs) if isinstance(x.head, Place))
        return max((x.frequency for x in places), default=_ONCE)

    def located(place: object) -> tuple[int, int, int]:
        assert isinstance(place, Place)
        return arguments.index(place.name), place.offset, place.stride

    terms = sorted(ancestry(stores.values()), key=frequency)
    numbers = {term: k for k, term in enumerate(terms)}
    steps: list[list[tuple[Any, ...]]] = [[], [], []]
    for term in terms:
        match term.head:
            case str(function):
                steps[frequency(term)].append((function, *(numbers[x] for x in term.arguments)))
            case float(number):
                steps[_ONCE].append(("number", repr(number)))
            case place:
                steps[frequency(term)].append(("load", *located(place)))
    for place_term, value in stores.items():
        steps[frequency(place_term)].append(("store", *located(place_term.head), numbers[value]))
    return _MODULE.format(steps=", ".join(map(str, steps)), arguments=", ".join(arguments))


def _import(text: str) -> Any:
    """numba caches only what has a source file."""
    name = f"saemkit_model_{hashlib.sha256(text.encode()).hexdigest()[:24]}"
    path = cache_folder() / f"{name}.py"
    try:
        if not path.exists():
            write_whole(path, text.encode())
    except OSError as error:
        raise SaemkitError(
            f"Cannot write in {path.parent}: {error.strerror}. Set SAEMKIT_CACHE_DIR elsewhere."
        ) from None
    # From the text itself, so that a damaged file cannot matter.
    module = sys.modules[name] = ModuleType(name)
    exec(compile(text, path, "exec"), vars(module))
    return module


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """A call through a bare address, with a tuple of arguments. Arrays go as pointers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = []
        for k, kind in enumerate(signature.args[1]):
            value = builder.extract_value(values[1], k)
            is_array = isinstance(kind, types.Array)
            passed.append(
                context.make_array(kind)(context, builder, value).data if is_array else value
            )
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), passed)
        return context.get_dummy_value()

    return types.none(address, arguments), generate
