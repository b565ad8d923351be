"""A model's compartments as a drawing."""

from html import escape

from saemkit.model._model import Model, specification_of
from saemkit.model.dynamics._system import state_input
from saemkit.reports._flows import Flow, flows_of

_WIDTH, _HEIGHT, _ACROSS, _DOWN, _STUB = 84, 30, 150, 76, 30  # Of a box, between boxes, of an exit.
_ARROW = (
    '<marker id="sk-arrow" viewBox="0 0 8 8" refX="7" refY="4" markerWidth="6" markerHeight="6" '
    'orient="auto"><path d="M0 0 8 4 0 8z"/></marker>'
)

Place = tuple[float, float]


def diagram(model: Model) -> str:
    """SVG, or nothing for a model with no states. Those that are observed are filled."""
    if not model.states:
        return ""
    flows, specification = flows_of(model), specification_of(model)
    places = _places(model.states, flows)
    observed = {item for output in specification.outputs for item in output.inputs}
    parts = [_arrow(flow, places, flows) for flow in flows]
    for state, (x, y) in places.items():
        squeeze = f' textLength="{_WIDTH - 8}" lengthAdjust="spacingAndGlyphs"' * (len(state) > 11)
        kind = "sk-observed" * (state_input(state) in observed)
        parts.append(
            f'<rect class="{kind}" x="{x - _WIDTH / 2}" y="{y - _HEIGHT / 2}" '
            f'width="{_WIDTH}" height="{_HEIGHT}" rx="7"/>'
            f'<text class="sk-name" x="{x}" y="{y + 4}"{squeeze}>{escape(state)}</text>'
        )
    given = {"lag": "lag", "dur": "duration", "rate": "rate", "bioav": "share"}
    first = model.states[0]
    words = [word for kind, word in given.items() if (kind, first) in specification.system.assigned]
    x, y = places[first]
    if ("init", first) not in specification.system.assigned:
        start = x - _WIDTH / 2 - 48
        parts.append(_line(f"M{start} {y}h46", ("dose",), (start + 20, y - 6), "middle"))
        parts.append(_line("", tuple(words[:1]), (start + 20, y + 14), "middle"))
    xs, ys = zip(*places.values(), strict=True)
    left, top = min(xs) - _WIDTH / 2 - 56, min(ys) - _HEIGHT / 2 - _STUB - 6
    width, height = max(xs) + _WIDTH / 2 + 70 - left, max(ys) + _HEIGHT / 2 + _STUB + 8 - top
    return (
        f'<svg class="sk-diagram" role="img" aria-label="The compartments" viewBox="{left} {top} '
        f'{width} {height}" style="max-width: {1.5 * width}px">{_ARROW}{"".join(parts)}</svg>'
    )


def _places(states: tuple[str, ...], flows: list[Flow]) -> dict[str, Place]:
    """In a row, but for one that only exchanges with an earlier state, which goes above that."""
    moves = {(x.source, x.target) for x in flows if not x.is_influence}
    above: dict[str, list[str]] = {}
    for state in states:
        own = {move for move in moves if state in move}
        hosts = [x for x in above if own == {(x, state), (state, x)} and len(above[x]) < 2]
        above[hosts[0] if hosts else state] = [*above[hosts[0]], state] if hosts else []
    places: dict[str, Place] = {}
    for k, (host, guests) in enumerate(above.items()):
        places[host] = (k * _ACROSS, 0.0)
        for m, guest in enumerate(guests):
            places[guest] = ((k + 0.75 * (m - (len(guests) - 1) / 2)) * _ACROSS, -_DOWN)
    return places


def _arrow(flow: Flow, places: dict[str, Place], flows: list[Flow]) -> str:
    if flow.source is None or flow.target is None:
        x, y = places[flow.source or flow.target or ""]
        y += _HEIGHT / 2 if flow.source else -_HEIGHT / 2 - _STUB - 1
        return _line(f"M{x} {y}v{_STUB}", flow.names, (x + 6, y + _STUB / 2 + 3), "start")
    (x0, y0), (x1, y1) = places[flow.source], places[flow.target]
    style = " sk-influence" * flow.is_influence
    has_twin = any((x.source, x.target) == (flow.target, flow.source) for x in flows)
    if y0 != y1:
        down, middle = 1 if y1 > y0 else -1, (x0 + x1) / 2
        x0, x1 = (middle + (x - middle) * 0.4 + 6 * down for x in (x0, x1))
        path = f"M{x0} {y0 + down * _HEIGHT / 2}L{x1} {y1 - down * (_HEIGHT / 2 + 1)}"
        label = middle + 13 * down, (y0 + y1) / 2 + 4
        twins = [x.names for x in flows if (x.source, x.target) == (flow.target, flow.source)]
        names = () if down < 0 and flow.names in twins else flow.names
        return _line(path, names, label, "start" if down > 0 else "end", style)
    way, middle = 1 if x1 > x0 else -1, (x0 + x1) / 2
    if abs(x1 - x0) <= _ACROSS:
        y = y0 - 5 * way * has_twin
        path = f"M{x0 + way * _WIDTH / 2} {y}H{x1 - way * (_WIDTH / 2 + 1)}"
        return _line(path, flow.names, (middle, y - 6 if way > 0 else y + 14), "middle", style)
    edge = y0 - way * _HEIGHT / 2  # It arches past those between.
    path = f"M{x0 + 24 * way} {edge}Q{middle} {edge - 44 * way} {x1 - 24 * way} {edge - way}"
    return _line(path, flow.names, (middle, edge - 28 * way + 3), "middle", style)


def _line(path: str, names: tuple[str, ...], at: Place, anchor: str, style: str = "") -> str:
    text = ", ".join(names[:2]) + "…" * (len(names) > 2)
    return (
        f'<path class="sk-flow{style}" d="{path}"/>'
        f'<text x="{at[0]}" y="{at[1]}" text-anchor="{anchor}">{escape(text)}</text>'
    )
