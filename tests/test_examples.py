"""Every example at a small size, every snippet of the docs, and a notebook."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8")
]
EXPECTED = {
    "quickstart": ("slope[airflow]", 1),
    "coal_mining": ("The rate most likely changed", 1),
    "compare_longley": ("ESS/grad", 1),
    "funnel_map": ("follows the spread: True", 1),
    "influenza": ("ChaoticHMC: R0", 1),
    "lorenz96": ("ChaoticHMC: forcing", 0),
    "neural_network": ("ChaoticHMC: held-out RMSE", 0),
    "reproduce_paper": ("no resampling", 8),
}


def test_no_example_is_left_out():
    scripts = {path.stem for path in EXAMPLES.glob("*.py") if "__main__" in path.read_text()}
    assert scripts == set(EXPECTED)


def run_python(directory, *arguments):
    environment = {**os.environ, "MPLBACKEND": "Agg"}
    command = [sys.executable, *arguments]
    run = subprocess.run(command, cwd=directory, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout


@pytest.mark.examples
@pytest.mark.parametrize("name", EXPECTED)
def test_example(name, tmp_path):
    text, pictures = EXPECTED[name]
    assert text in run_python(tmp_path, EXAMPLES / f"{name}.py", "--quick")
    assert len(list(tmp_path.glob("output/*.png"))) == pictures


@pytest.mark.examples
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets(page, tmp_path):
    snippets = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    script = "\n".join([*snippets, "print(*idata.posterior.data_vars)"])
    assert set(run_python(tmp_path, "-c", script).splitlines()[-1].split()) == {"mean", "sd"}


@pytest.mark.examples
def test_a_notebook_shows_one_finished_bar_without_widgets():
    cell = nbformat.v4.new_code_cell(
        "import sys; sys.modules['ipywidgets'] = None\n"
        "import pymc_chmc; idata = pymc_chmc.sample_gaussian([[1.0]], draws=2000)"
    )
    nbclient.NotebookClient(nbformat.v4.new_notebook(cells=[cell])).execute()
    (shown,) = [output.data for output in cell.outputs if output.output_type == "display_data"]
    assert "2100/2100" in shown["text/html"]
