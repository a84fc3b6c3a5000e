"""Run a task in a virtual environment that this script sets up: quickstart, test, lint, benchmark,
test-libraries or benchmark-libraries.

Further arguments go to the task. Each Python version gets its own environment, and so do the
libraries that call PyMC, since they hold it to an earlier release.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
TASKS = {
    "quickstart": ("", [["examples/quickstart.py"]]),
    "test": ("test", [["-m", "pytest", "-n", "2"]]),
    "lint": (
        "lint",
        [["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"], ["-m", "mypy"]],
    ),
    "benchmark": ("benchmark", [["-m", "benchmarks"]]),
    "test-libraries": (
        "libraries",
        [["-m", "pytest", "-n", "2", "tests/test_libraries.py", "-m", "libraries"]],
    ),
    "benchmark-libraries": ("libraries", [["-m", "benchmarks", "libraries"]]),
}


def environment(extra: str) -> Path:
    """Return the Python of an environment that holds the package and this extra, if any."""
    apart = "-libraries" if extra == "libraries" else ""
    home = ROOT / f".venv-{sys.version_info.major}.{sys.version_info.minor}{apart}"
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    requirements = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()[:12]
    installed = home / f"installed-{extra}-{requirements}"
    if not installed.exists():
        extras = f"[{extra}]" if extra else ""
        print(f"Installing pymc_chmc{extras} into {home.name} ...", flush=True)
        venv.create(home, with_pip=True, symlinks=os.name != "nt")
        install = [python, "-m", "pip", "install", "-q", "--no-compile"]  # most is never imported
        subprocess.run([*install, "-e", f"{ROOT}{extras}"], check=True)
        installed.touch()
    return python


def main() -> int:
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(f"usage: python3 tasks.py {{{','.join(TASKS)}}} [arguments]")
    extra, commands = TASKS[sys.argv[1]]
    python = environment(extra)
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or else each process compiles its imports
    return max(subprocess.call([python, *command, *sys.argv[2:]], cwd=ROOT) for command in commands)


if __name__ == "__main__":
    sys.exit(main())
