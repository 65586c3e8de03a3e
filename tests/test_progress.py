"""Progress bars, and the refusal of accidents of size."""

import numpy as np
import pandas as pd
import patsy
import pytest

import statsmodels_elliptical as sme
from statsmodels_elliptical import _progress
from statsmodels_elliptical._formula.linear import size
from statsmodels_elliptical._progress import check_replications, heartbeat, progress

from .support import formula, line


def test_a_short_job_prints_nothing(capsys):
    with progress(3, "Short") as bar:
        bar.advance(3)
    assert capsys.readouterr() == ("", "")


def test_a_late_bar_counts_the_work_done_before_it_appeared(capsys, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(_progress.time, "monotonic", lambda: now[0])
    with progress(10, "Long") as bar:
        bar.advance(4)
        assert not capsys.readouterr().err
        now[0] = 2.5
        heartbeat()
        assert "4/10" in capsys.readouterr().err


@pytest.mark.parametrize("show", [True, False])
def test_only_the_outer_job_is_shown(show, capsys):
    with progress(2, "Outer", show=show) as outer:
        with progress(7, "Inner", show=True) as inner:
            inner.advance(7)
        outer.advance(2)
    printed = capsys.readouterr().err
    assert "Inner" not in printed
    assert ("2/2" in printed) == show


def test_a_job_that_fails_does_not_hide_the_next(capsys):
    with pytest.raises(ZeroDivisionError), progress(1, "First"):
        raise ZeroDivisionError
    with progress(1, "Second", show=True):
        assert "Second" in capsys.readouterr().err


def test_huge_numbers_of_replications_are_refused():
    check_replications("reps", 10**6, kept=10)
    with pytest.raises(ValueError, match=r"reps=10,000,000,000 is too large.*days"):
        check_replications("reps", 10**10)
    with pytest.raises(ValueError, match=r"7\.5 GiB of memory. Ask for at most 1,342"):
        check_replications("nsim", 10_000, kept=100_000)


@pytest.mark.parametrize(
    ("job", "label"),
    [
        (lambda fit: fit.get_influence().cooks_distance, "Leaving out"),
        (lambda fit: fit.simulate(3), "Simulating"),
        (lambda fit: sme.fit_by("g", "y ~ x", line()), "Building"),
        (lambda fit: sme.fit_by("g", "y ~ a*x", line(), start={"a": 1}), "Fitting"),
    ],
)
def test_long_jobs_show_their_progress(job, label, capsys, monkeypatch):
    fit = formula("y ~ x", line()).fit()
    monkeypatch.setattr(_progress, "DELAY", 0)
    job(fit)
    assert f"{label}: 100%" in capsys.readouterr().err


def many_rows():
    row = np.arange(20_000)
    data = pd.DataFrame(
        {"id": row, "g": row // 4, "a": row % 300, "b": row % 301, "x": np.sin(row)}
    )
    return data.assign(y=np.cos(row), name=lambda d: "s" + d.id.astype(str))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(id, Sum)", r"more parameters than data.*'C\(id, Sum\)' has 20,000 levels"),
        ("x + name", "'name' has 20,000 levels"),
        ("id.astype(str)", "20,000 levels"),
        ("factor(g)", r"5,000 columns.*about 6 GB.*limit here is 4 GB.*\(1 \| subject\)"),
        ("C(a)*C(b)", "300 × 301 cells"),
        ("bs(x, df=9000)", "9,001 columns"),
        ("cr(x, 9000)", "9,001 columns"),
        ("*".join(f"I(x**{k})" for k in range(1, 30)), "expands to about 536,870,911 terms"),
    ],
)
def test_a_huge_design_is_refused_before_it_is_built(terms, message, monkeypatch):
    monkeypatch.setattr(size, "memory_limit", lambda: 4 * 2**30)
    monkeypatch.setattr(patsy, "design_matrix_builders", None)
    with pytest.raises(ValueError, match=message):
        formula(f"y ~ {terms}", many_rows())


@pytest.mark.parametrize(
    "terms", ["C(a)*C(b)", "0 + C(a):C(b)", "C(a):x + C(b):C(a):x", "C(a)/C(b)"]
)
def test_the_count_of_columns_is_patsys(terms):
    data = many_rows()[:260].assign(a=lambda d: d.id % 17, b=lambda d: d.id % 19)
    columns = patsy.dmatrix(terms, data).shape[1]
    with pytest.raises(ValueError, match=f"has {columns} columns, and there are 260 rows. The"):
        formula(f"y ~ {terms}", data)


@pytest.mark.parametrize(
    ("endog", "exog", "message"),
    [
        ((1, 30_000), (1, 1), "30,000 responses on 1 row.*transpose"),
        ((30, 40), (30, 1), "820 parameters, and needs more rows than responses"),
        ((50,), (50, 3000), "more parameters than data: exog has 3,000 columns"),
    ],
)
def test_arrays_of_the_wrong_shape_are_refused_before_they_are_read(endog, exog, message):
    with pytest.raises(ValueError, match=message):
        sme.EllipticalModel(np.zeros(endog), np.zeros(exog))


def test_polynomial_contrasts_that_overflow_are_refused():
    with pytest.raises(ValueError, match="cannot be computed for its 180 levels"):
        formula("y ~ C(id % 180, Poly)", many_rows()[:360])


def test_fit_by_an_identifier_is_refused():
    with pytest.raises(ValueError, match="each of the 20,000 subsets has one row"):
        sme.fit_by("id", "y ~ x", many_rows())
