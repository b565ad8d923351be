import re
from pathlib import Path

import nbformat
import pytest

from saemkit._lab import copy_notebooks
from saemkit.reports._run import execute

LESSONS = sorted((Path(__file__).parents[2] / "notebooks" / "course").glob("*.ipynb"))
# Background work is done at once, and what a widget would show as an error is raised.
STRICT = """
from saemkit_widgets.state import _worker
_worker.Worker.start = lambda _, work, done, *x, **y: done(_worker.Outcome(work()))
"""


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
@pytest.mark.long
def test_a_lesson_runs_unsolved_and_its_solutions_pass_their_checks(lesson, tmp_path):
    copy_notebooks(tmp_path)
    notebook, code = nbformat.read(lesson, as_version=4), nbformat.v4.new_code_cell
    cells, exercises = [code(STRICT)], 0
    for cell in notebook.cells:
        if solution := re.search(r"<details>.*?```python\n(.*?)```", cell.source, re.DOTALL):
            check = cells[-1].source.splitlines()[-1]
            wrong = re.sub(r", \w+\)", ", -1)", check)
            cells += [code(solution[1] + check), code(wrong)]
            exercises += 1
        cells.append(cell)
        for link in re.findall(r"\]\(([^)]+)\)", cell.source * (cell.cell_type == "markdown")):
            assert (lesson.parent / link).exists()
    notebook.cells = cells
    nbformat.write(notebook, path := tmp_path / "notebooks" / "course" / "solved.ipynb")
    done = execute(path, {}, path.parent).cells
    verdicts = [
        "".join(x.text for x in cell.outputs if x.get("name") == "stdout")[:5]
        for cell in done
        if cell.cell_type == "code" and "check(" in cell.source
    ]
    assert exercises >= 3
    assert verdicts == ["Not a", "Right", "Not y"] * exercises
