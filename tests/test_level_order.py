"""The order in which the levels of a factor are shown."""

import numpy as np
import pandas as pd
import pytest

from .support import formula, line


def order(term, column):
    column = pd.concat([pd.Series(column)] * 3, ignore_index=True)
    data = pd.DataFrame({"f": column, "y": np.sin(np.arange(len(column)))})
    recipe = formula(f"y ~ {term}", data)._prepared.recipe
    return recipe.level_order("f", data.f)


@pytest.mark.parametrize("term", ["f", "C(f)", "C(f, Sum)", "1"])
@pytest.mark.parametrize(
    "levels",
    [
        ["Baseline", "Week 2", "Week 12"],
        ["0.25 mg", "0.5 mg", "2 mg", "10 mg"],
        ["Day -14", "Day -7", "Day 1"],
        ["S-2", "S-10", "T-1"],
    ],
)
def test_numbers_within_text_are_ordered_as_numbers(term, levels):
    assert order(term, levels[::-1]) == levels


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("C(f, levels=['placebo', 'low', 'high'])", ["placebo", "low", "high"]),
        ("0 + factor(f, c('low', 'placebo', 'high'))", ["low", "placebo", "high"]),
        ("C(f, Treatment('placebo'))", ["high", "low", "placebo"]),
    ],
)
def test_the_formula_gives_the_order(term, expected):
    assert order(term, ["low", "high", "placebo"]) == expected


@pytest.mark.parametrize(
    ("term", "expected"),
    [("C(f, Treatment('c'))", "c"), ("relevel(f, ref='b')", "b"), ("C(f, Sum)", None), ("f", None)],
)
def test_the_reference_is_the_level_that_the_formula_names(term, expected):
    assert formula(f"y ~ {term}", line())._prepared.recipe.reference_level("f") == expected


def test_the_formula_orders_numbers_too():
    assert order("C(f, levels=[30, 10, 20])", [10, 20, 30]) == [30, 10, 20]


@pytest.mark.parametrize("term", ["f", "1"])
def test_categories_keep_an_order_that_was_chosen(term):
    chosen, alphabetical = ["b", "c", "a"], ["v10", "v2", "v3"]
    assert order(term, pd.Categorical(chosen, chosen)) == chosen
    assert order(term, pd.Categorical(alphabetical, ordered=True)) == alphabetical
