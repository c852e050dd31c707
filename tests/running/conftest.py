import pytest
from runs import CASE, VARIANTS

from tumor_firedrake.cli import main


@pytest.fixture(scope="session")
def case_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("case") / "small.toml"
    path.write_text(CASE)
    return path


@pytest.fixture(scope="session")
def command(case_file):
    def words(out, variant="fixed", *more):
        settings = [f"--set={setting}" for setting in VARIANTS[variant]]
        return ["run", str(case_file), "--out", str(out), "--no-plot", *settings, *more]

    return words


@pytest.fixture(scope="session")
def undisturbed(command, tmp_path_factory):
    folders = {}

    def folder(variant="fixed"):
        if variant not in folders:
            folders[variant] = tmp_path_factory.mktemp("undisturbed")
            assert main(command(folders[variant], variant)) == 0
        return folders[variant]

    return folder
