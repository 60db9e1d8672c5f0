import pytest

from lagssm_torch import cli


@pytest.fixture
def lagssm(capsys):
    """The command, in this process. It returns what was printed."""

    def printed(*arguments):
        capsys.readouterr()
        cli.execute(list(map(str, arguments)))
        return capsys.readouterr().out

    return printed
