"""`help()` serves as the reference: each public name says what its arguments are."""

import doctest
import inspect
import re

import pytest

import lagssm_torch as lag
from lagssm_torch import plots


def public_names():
    found = [getattr(lag, name) for name in lag.__all__]
    for module in lag.bands, lag.bases, lag.warps, lag.distributed, plots:
        found += [x for x in vars(module).values() if inspect.getmodule(x) is module]
    for each in dict.fromkeys(filter(callable, found)):
        if each.__name__.startswith("_"):
            continue
        yield each.__name__, each
        for name, member in vars(each).items() if inspect.isclass(each) else ():
            is_code = inspect.isfunction(member) or isinstance(member, property)
            if is_code and not name.startswith("_"):
                yield f"{each.__name__}.{name}", member


NAMES = dict(public_names())


@pytest.mark.parametrize("name", NAMES)
def test_it_names_every_argument(name):
    own = NAMES[name]
    text = inspect.getdoc(own)
    assert text and not text.startswith(f"{name}(")  # which a dataclass would make up
    is_result = name in ("Bands", "BuildInfo") or name.endswith("Error")
    if is_result or isinstance(own, property):
        return
    for argument in inspect.signature(own).parameters:
        if argument != "self" and not argument.startswith("_"):
            assert re.search(rf"`{argument}`|^ +\**{argument}: ", text, re.MULTILINE), argument


def test_the_example_in_the_layers_docstring_is_true():
    failed, tried = doctest.testmod(lag.layer)
    assert tried and not failed
