"""Other people's finished runs, against the predictions and estimates that came with them."""

import pytest

import saemkit as sk
from support.cases import shared_file
from support.runs import SHARED_RUNS

ESTIMATED = [x for x in SHARED_RUNS if x.parts[1] != "mrgsolve-ss-addl"]
# The first has three digits. The second's own table is 1 % from the closed form.
ROUGH = {"nonmemica-2007": 1e-2, "mlx-warfarin-pkpd": 2e-2}
WITHOUT_INDIVIDUALS = ("bauer-pk-binary", "theo-abbr", "mrgsolve-ss-addl")


@pytest.mark.sweep
@pytest.mark.parametrize("path", SHARED_RUNS, ids=lambda x: x.parts[1])
def test_a_run_opens_with_no_options_and_has_its_own_predictions(path):
    run, name = sk.read_run(shared_file(path)), path.parts[1]
    assert (
        list(run.proof.index) == ["population", "individual"][: 2 - (name in WITHOUT_INDIVIDUALS)]
    )
    assert run.proof["difference"].max() < ROUGH.get(name, 1e-3)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::saemkit.FitWarning")
@pytest.mark.parametrize("path", ESTIMATED, ids=lambda x: x.parts[1])
def test_a_refit_is_no_worse_than_the_runs_estimates(path):
    run = sk.read_run(shared_file(path))
    _, at_theirs, at_ours = run.compare(sk.fit(run.model, run.data)).criteria
    assert at_ours < at_theirs + 0.1  # The Monte Carlo error of the two.
