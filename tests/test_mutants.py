"""The mutants take hours, so their list of survivors must not go stale between two runs."""

from tools import mutate


def test_every_file_of_the_checker_has_tests_and_every_excuse_a_mutant():
    suites = mutate.tests_by_file()
    found = {path: {mutant.name for mutant in mutate.mutants(path)} for path in suites}
    assert not [path.name for path, names in found.items() if names and not suites[path]]
    assert not mutate.excuses() - set().union(*found.values())


def test_a_mutant_differs_from_its_file_by_one_fault(tmp_path):
    (path := tmp_path / "bound.py").write_text("def least(a, b):\n    return a - b\n")
    results = {}
    for mutant in mutate.mutants(path):
        exec(mutant.source(), names := {})
        results[mutant.name] = names["least"](5, 3)
    assert results == {"bound.least: drop b": 5, "bound.least: drop a": -3}
