import fenicsuq as fq
from fenicsuq.runtime.launch import TERMINAL_VARIABLE


def test_a_terminal_is_told_of_each_index_that_is_set_up(monkeypatch, capsys):
    monkeypatch.setenv(TERMINAL_VARIABLE, "1")
    fq.estimate(fq.FunctionModel(lambda index, xi: xi * 0.5 ** index[0], 1, (2,)), samples=4)
    shown = capsys.readouterr().err
    assert [shown.count(f"setting up level {level}") for level in range(3)] == [1, 1, 1]
