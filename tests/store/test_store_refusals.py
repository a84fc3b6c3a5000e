"""`store`: a wrong folder is refused, and left as it was."""

import os
import shutil
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pymc as pm
import pytest
from helpers import awkward, schools
from test_store import sample

from pymc_chmc.store import folder


def contents(path):
    return {
        file: (file.read_bytes(), file.stat().st_mtime_ns)
        for file in path.rglob("*")
        if file.is_file()
    }


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished")
    sample(schools(), store=path)
    return path


def other_prior():
    with schools() as model:
        pm.Potential("nudge", -1e-3 * model["mean"] ** 2)
    return model


@pytest.mark.parametrize(
    ("build", "options", "reason"),
    [
        (awkward, {}, "another model"),
        (other_prior, {}, "another model"),
        (lambda: schools(1e-12), {}, "other data"),
        (schools, {"random_seed": 2}, "other settings .its random_seed"),
        (schools, {"draws": 101}, "other settings .it has draws=100"),
        (schools, {"chains": 3}, "other settings .it has chains=2"),
        (schools, {"target_accept": 0.9}, "other settings .it has target_accept=0.8"),
        (schools, {"var_names": ["mean"]}, "other settings .it has var_names"),
        (schools, {"initvals": {"mean": 1}}, "other settings .its initvals"),
    ],
)
def test_a_folder_of_another_run_is_refused_and_untouched(build, options, reason, finished):
    before = contents(finished)
    with pytest.raises(ValueError, match=f"store=.*{finished.name}.* belongs to {reason}"):
        sample(build(), store=finished, **options)
    assert contents(finished) == before


@pytest.mark.parametrize("truncate", [True, False])
@pytest.mark.parametrize(
    "name",
    [
        ".pymc_chmc/run",
        ".pymc_chmc/chain_1",
        "posterior/effect/1.0.0",
        "sample_stats/lp/.zarray",
        ".zmetadata",
    ],
)
def test_a_damaged_folder_is_refused_and_untouched(name, truncate, finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    file = tmp_path / name
    file.write_bytes(file.read_bytes()[:-9]) if truncate else file.unlink()
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=r"store=.* is damaged"):
        sample(schools(), store=tmp_path)
    assert contents(tmp_path) == before


def test_a_foreign_folder_a_busy_one_and_a_newer_one_are_refused(tmp_path, monkeypatch):
    (tmp_path / "notes.txt").write_text("mine")
    for path, reason in ((tmp_path, "did not write"), (tmp_path / "notes.txt", "is a file")):
        with pytest.raises(ValueError, match=reason):
            sample(schools(), store=path)
    assert os.listdir(tmp_path) == ["notes.txt"]
    with folder.Folder(tmp_path / "run") as held:
        with pytest.raises(ValueError, match="in use by another run"):
            sample(schools(), store=held.path)
        with ProcessPoolExecutor(1, get_context("fork")) as executor:
            assert "in use" in str(executor.submit(held.__enter__).exception())
        with monkeypatch.context() as patch:
            patch.setattr("pymc_chmc.store.codec.FORMAT", 99)
            held.write("run", {})
    with pytest.raises(ValueError, match="later release"):
        sample(schools(), store=held.path)
