"""The probabilities of a hidden Markov model's states."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import ModelError
from saemkit.model.families._hidden_markov import HiddenMarkov
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem


def state_table(problem: Problem, draws: Iterable[Array]) -> pd.DataFrame:
    """By the forward-backward algorithm, averaged over batches of phi[draw, subject, entry]."""
    observations, families = problem.observations, (x.family for x in problem.specification.outputs)
    chains = {k: x for k, x in enumerate(families) if isinstance(x, HiddenMarkov)}
    if not (chains := {k: x for k, x in chains.items() if k in observations.output_of}):
        raise ModelError("No observed output has hidden states. See sk.library.hidden_markov.")
    sums = np.zeros((max(x.states for x in chains.values()), len(observations.rows)))
    for phi in draws:
        outputs = outputs_at(problem.records, phi)
        for k, chain in chains.items():
            own = np.flatnonzero(observations.output_of == k)
            found = chain.smoothed(problem.family.arguments(outputs, own), observations.ranks[own])
            sums[: chain.states, own] += found.sum(axis=1)
    shares = sums / np.maximum(sums.sum(axis=0), 1e-300)
    columns = {f"P(state={k})": x for k, x in enumerate(shares, 1)}
    table = problem.observation_table(**columns, state=1 + shares.argmax(axis=0))
    return table[np.isin(observations.output_of, list(chains))[observations.file_order]]
