"""The user's own log-density. Nothing else is known of it, so it cannot be simulated."""

import math

from saemkit.model.families._algebra import provided
from saemkit.model.families._family import Density, Family
from saemkit.model.language._terms import Term


class OwnDensity(Family):
    usage = "loglik(x)"
    meaning = "a value whose log-density is x"
    needs = "a finite log-density"
    is_discrete = False

    def density(self, y: Term, *arguments: Term) -> Density:
        (x,), tape = arguments, y.tape
        # The squared score stands in for the information (Berndt, Hall, Hall and Hausman 1974).
        sd = provided(x >= -math.inf, tape.one)
        return Density(x, tape.leaf(math.nan), tape.zero, sd, [(x, tape.one)], [x])
