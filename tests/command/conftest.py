import json
from typing import NamedTuple

import pytest

from avsga_jax._command import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def figures(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def avsga(tmp_path, monkeypatch, capsys):
    """Runs the command in this process and in an empty folder, leaving JAX's settings alone."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main.run(main.parser().parse_args(line.split()))
        return Outcome(status, *capsys.readouterr())

    return run
