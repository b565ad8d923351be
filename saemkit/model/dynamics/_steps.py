"""One step of each Runge-Kutta method, as terms that a model compiles with its own equations."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from saemkit.model.language._terms import Term, dot

Vector = list[Term]

# Dormand and Prince (1980), orders 5 and 4. Each stage's time, and its weights on those before.
_DOPRI = (
    (1 / 5, (1 / 5,)),
    (3 / 10, (3 / 40, 9 / 40)),
    (4 / 5, (44 / 45, -56 / 15, 32 / 9)),
    (8 / 9, (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729)),
    (1, (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656)),
    (1, (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)),
)
_DOPRI_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

# RODAS (Hairer and Wanner 1996, section VI.4): a Rosenbrock method of orders 4 and 3, L-stable.
_GAMMA = 0.25
_RODAS_TIMES = (0, 0.386, 0.21, 0.63, 1, 1)
_RODAS_DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0, 0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_RODAS_POINTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1),
)
_RODAS_COUPLINGS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)


class StepStart(NamedTuple):
    """`slopes` takes other states, and the share of the step that has passed."""

    states: Vector
    slope: Vector
    length: Term
    slopes: Callable[[Vector, float], Vector]
    jacobian: Callable[[], list[Vector]]  # Its last column is for the time.


class TrialStep(NamedTuple):
    states: Vector
    slope: Vector
    error: Vector
    # Another point at the same time, and its slope. Together they show the fastest rate.
    twin: tuple[Vector, Vector] | None = None


def dormand_prince(start: StepStart) -> TrialStep:
    stages, points = [start.slope], []
    for time, weights in _DOPRI:
        points.append(_moved(start.states, [start.length * w for w in weights], stages))
        stages.append(start.slopes(points[-1], time))
    error = [start.length * dot(_DOPRI_ERROR, column) for column in zip(*stages, strict=True)]
    return TrialStep(points[-1], stages[-1], error, (points[-2], stages[-2]))


def rodas(start: StepStart) -> TrialStep:
    tape, stages, jacobian = start.length.tape, list[Vector](), start.jacobian()
    per_length = tape.one / start.length
    matrix = [
        [per_length * (i == j) * (1 / _GAMMA) - entry for j, entry in enumerate(row[:-1])]
        for i, row in enumerate(jacobian)
    ]
    solve, drift = _solver(matrix), [row[-1] for row in jacobian]
    table = zip(_RODAS_TIMES, _RODAS_DRIFTS, _RODAS_POINTS, _RODAS_COUPLINGS, strict=True)
    for time, gamma, weights, couplings in table:
        point = _moved(start.states, weights, stages)
        slope = start.slopes(point, time) if stages else start.slope
        factors = [start.length * gamma, *(per_length * c for c in couplings)]
        stages.append(solve(_moved(slope, factors, [drift, *stages])))
    end = _moved(point, [1], stages[-1:])
    return TrialStep(end, start.slopes(end, 1), stages[-1])


STEPS: dict[str, Callable[[StepStart], TrialStep]] = {"explicit": dormand_prince, "stiff": rodas}


def _moved(origin: Vector, weights: Sequence[Term | float], vectors: list[Vector]) -> Vector:
    return [dot([1, *weights], column) for column in zip(origin, *vectors, strict=True)]


def _solver(matrix: list[Vector]) -> Callable[[Vector], Vector]:
    """Gaussian elimination. Lanes could not agree on pivoting, and a shorter step needs none."""
    size, rows = len(matrix), [list(row) for row in matrix]
    for k, pivot_row in enumerate(rows):
        pivot_row[k] = pivot_row[k].tape.one / pivot_row[k]
        for row in rows[k + 1 :]:
            row[k] = -row[k] * pivot_row[k]
            row[k + 1 :] = _moved(row[k + 1 :], [row[k]], [pivot_row[k + 1 :]])

    def solve(vector: Vector) -> Vector:
        x = list(vector)
        for i in range(size):
            x[i] = dot([1, *rows[i][:i]], [x[i], *x[:i]])
        for i in reversed(range(size)):
            x[i] = dot([1, *(-entry for entry in rows[i][i + 1 :])], x[i:]) * rows[i][i]
        return x

    return solve
