"""Runs on another device than the CPU."""

import problems
import pytest
from processes import Process

import lightning_vsoed as vsoed


def test_whole_runs_on_a_device(tmp_path):
    arguments = [str(problems.HERE.with_name("device_cases.py")), "-n0", "-q", "--tb=short", "-p", "no:cacheprovider"]
    result = Process(pytest.main, [*arguments, "--basetemp", str(tmp_path / "cases")]).result()
    assert result.returncode == 0 and " passed" in result.stdout, result.stdout + result.stderr


def test_check_refuses_a_device_that_is_not_there():
    with pytest.raises(vsoed.InputError, match="device is 'abacus'"):
        vsoed.check(problems.linear(), device="abacus")
