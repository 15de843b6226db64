"""Every public function and class documents its parameters and its result, with an example that runs."""

import doctest
import inspect
import re

import pytest
from support import ROOT

import nestedcc as ncc

PUBLIC = {name: getattr(module, name) for module in (ncc, ncc.tables, ncc.planning) for name in module.__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_complete_and_its_example_runs(name, monkeypatch):
    public, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    if inspect.isfunction(public):
        documented = set(re.findall(r"\w+", " ".join(re.findall(r"^ {4}([\w, ]+):", text, re.M))))
        assert set(inspect.signature(public).parameters) - documented == set()
        assert "Returns:" in text
    elif public is not ncc.InputError:
        assert re.search("Args:|Attributes:", text)
    assert re.search(r"Examples?:\n.*>>> ", text, re.S)

    monkeypatch.chdir(ROOT)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    results = [runner.run(test) for test in doctest.DocTestFinder().find(public, globs={})]
    assert sum(result.attempted for result in results) > 0 == sum(result.failed for result in results)
