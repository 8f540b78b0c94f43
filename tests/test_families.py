"""A test is skipped for a family only when that family has been deleted on purpose."""

from pathlib import Path

from families import ABSENT, EXPORTS, METHODS, given, named_in, needs

import eulerjax as ej

TESTED = {path.parent.name for path in Path(__file__).parent.glob("methods/*/test_*.py")} - {"gmm"}


def test_a_family_is_absent_only_if_its_tests_went_with_it():
    assert EXPORTS.keys() - ABSENT == TESTED
    assert {path.parent.name for path in METHODS.glob("*/*.py")} - {"gmm"} == TESTED


def test_nothing_is_skipped_or_left_out_for_a_family_that_is_present():
    assert needs(*TESTED).args == (False,)
    for family in TESTED:
        assert given(family, lambda: ["case"]) == ["case"]


def test_each_public_name_is_listed_under_the_family_that_defines_it():
    def homes(module, prefix=""):
        for name in module.__all__:
            value = getattr(module, name)
            if hasattr(value, "__all__"):
                yield from homes(value, f"{name}.")
            else:
                yield prefix + name, value.__module__.split(".")

    for name, (_, folder, *rest) in homes(ej):
        assert named_in(name) == ({rest[0]} - {"gmm"} if folder == "methods" else set()), name
