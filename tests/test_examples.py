"""Every example, at a small size."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
EXPECTED = {
    "quickstart": ("slope[airflow]", 1),
    "compare_longley": ("ESS/grad", 1),
    "lorenz96": ("ChaoticHMC: forcing", 0),
    "neural_network": ("ChaoticHMC: held-out RMSE", 0),
    "reproduce_paper": ("no resampling", 8),
}


def test_no_example_is_left_out():
    scripts = {path.stem for path in EXAMPLES.glob("*.py") if "__main__" in path.read_text()}
    assert scripts == set(EXPECTED)


@pytest.mark.examples
@pytest.mark.parametrize("name", EXPECTED)
def test_example(name, tmp_path):
    command = [sys.executable, EXAMPLES / f"{name}.py", "--quick"]
    environment = {**os.environ, "MPLBACKEND": "Agg"}
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    text, pictures = EXPECTED[name]
    assert text in run.stdout
    assert len(list(tmp_path.glob("output/*.png"))) == pictures
