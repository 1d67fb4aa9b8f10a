"""`help()` names every argument, field and result of the public names, and its examples run."""

import dataclasses
import doctest
import inspect
import re

import pytest

import drss_dl
from tools.reference import public_members, public_names

NAMES = {name: getattr(drss_dl, name) for name in public_names()}
METHODS = {
    f"{name}.{member}": getattr(kind, member)
    for name, kind in NAMES.items()
    for member in public_members(kind)
}
RESULTS = "AuditReport", "Certificate", "FeatureCertificate", "KeptSet", "Model", "SVMFit"
CALLED = {
    name: own
    for name, own in (NAMES | METHODS).items()
    if callable(own)
    and name not in (*RESULTS, "Shift", "Run")
    and not re.search("Error|Warning", name)
}
WITH_EXAMPLES = (
    *("screen_samples", "screen_model", "keep", "refit", "audit", "fit_svm"),
    *("GroupShift", "DRSSClassifier", "DRSSRegressor", "KeptSet.score_range", "Run.train"),
)


def entries(public, section):
    found = re.search(rf"^{section}:\n((?:    .*\n?)+)", inspect.getdoc(public), re.MULTILINE)
    return sorted(re.findall(r"^    \**(\w+): \S", found[1], re.MULTILINE)) if found else []


@pytest.mark.parametrize("name", CALLED)
def test_a_docstring_matches_its_signature(name):
    public = CALLED[name]
    signature = inspect.signature(public)
    assert entries(public, "Args") == sorted(set(signature.parameters) - {"self"})
    if not inspect.isclass(public):
        returns = signature.return_annotation not in (None, "None")
        assert ("\nReturns:\n" in inspect.getdoc(public)) == returns
    if inspect.isfunction(public) and name in NAMES:
        assert entries(public, "Raises")


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_describes_each_field(name):
    fields = sorted(field.name for field in dataclasses.fields(NAMES[name]))
    assert entries(NAMES[name], "Attributes") == fields


def test_everything_public_has_a_docstring():
    assert [name for name, own in (NAMES | METHODS).items() if not own.__doc__] == []


def test_the_callback_shows_its_options():
    parameters = inspect.signature(drss_dl.DRSSCallback).parameters
    assert {"output_dir", "multi_class", "every_n_epochs"} <= set(parameters)
    assert "options" not in parameters


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_runs(name):
    text = inspect.getdoc(CALLED[name])
    example = doctest.DocTestParser().get_doctest(text, dict(NAMES), name, None, None)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted > 0
    assert result.failed == 0
