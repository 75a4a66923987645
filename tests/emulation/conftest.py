import pytest

from lightning_vsoed.emulation import fitting, uncertainty


@pytest.fixture
def effort(monkeypatch):
    """Sets the share of the usual steps that fits take."""
    usual, usual_error = dict(fitting.STEPS), uncertainty.STEPS

    def use(share):
        monkeypatch.setattr(fitting, "STEPS", {name: max(2, share * steps) for name, steps in usual.items()})
        monkeypatch.setattr(uncertainty, "STEPS", max(1, round(min(1, 3 * share) * usual_error)))

    return use


@pytest.fixture
def no_fit(effort):
    """For tests of the calls alone."""
    effort(0)


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("VSOED_CACHE", str(tmp_path / "cache"))
