import contextlib
import os

os.environ["OMP_NUM_THREADS"] = "1"  # before torch loads, here and in every child process

import problems
import pytest
from hypothesis import settings

import lightning_vsoed as vsoed
from lightning_vsoed.cli.main import main
from lightning_vsoed.workflows import closing

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
# A test of learning must judge the trained actor, and never a fixed design that was kept in its place.
closing.CHECKED_AFTER_EXPERIMENTS = 10**12


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    os.environ["VSOED_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Runs ``vsoed`` in this process; gives the status, standard output and standard error."""

    def run(*args):
        capsys.readouterr()
        status = main([str(arg) for arg in args])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def decay_policy():
    return problems.quick(vsoed.cases.decay(), 6)


@pytest.fixture(scope="session")
def mixed_policy():
    return problems.quick(problems.mixed(), 2)


@pytest.fixture
def serve():
    """Gives a client of a new server in this process. The one before it stops."""
    from serving import client_of

    with contextlib.ExitStack() as running:

        def started(*args, **options):
            running.close()
            return running.enter_context(client_of(*args, **options))

        yield started
