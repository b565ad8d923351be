"""Ready models. Each is an ordinary `Model`, whose `equations` are text to copy and edit.

They have no initial values, since those depend on units. Give some with `with_initial`, or let a
pooled fit find them.
"""

from saemkit.library._curves import emax, growth, viral_decay
from saemkit.library._hidden_markov import hidden_markov
from saemkit.library._kinetics import pk, tmdd
from saemkit.library._outcomes import counts, hazard, logistic, proportional_odds
from saemkit.library._responses import pkpd

__all__ = [
    "counts",
    "emax",
    "growth",
    "hazard",
    "hidden_markov",
    "logistic",
    "pk",
    "pkpd",
    "proportional_odds",
    "tmdd",
    "viral_decay",
]
