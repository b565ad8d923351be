"""JSON documents as other tools, and accidents, leave them."""

import json

import numpy as np

WRONG = [None, "x", -1, 1e300, [], {}, [None], {"a": 1}, True]


def reordered(document, order):
    if isinstance(document, dict):
        return {key: reordered(document[key], order) for key in order(list(document))}
    return [reordered(x, order) for x in document] if isinstance(document, list) else document


def paths(part, path=()):
    """To everything in it, but only to the first item of each list."""
    keys = (
        part if isinstance(part, dict) else range(len(part[:1])) if isinstance(part, list) else ()
    )
    for key in keys:
        yield (*path, key)
        yield from paths(part[key], (*path, key))


def damaged(document, count, seed=0):
    """Texts in each of which one part is gone, renamed or of another kind."""
    text, places, generator = (
        json.dumps(document),
        list(paths(document)),
        np.random.default_rng(seed),
    )
    for _ in range(count):
        *way, last = places[generator.integers(len(places))]
        copy = part = json.loads(text)
        for key in way:
            part = part[key]
        if (harm := generator.integers(len(WRONG) + 2)) < len(WRONG):
            part[last] = WRONG[harm]
        elif harm == len(WRONG) and isinstance(part, dict):
            part[last + "x"] = part.pop(last)
        else:
            del part[last]
        yield json.dumps(copy)
