"""Saving, loading, pickling, copying and removing data."""

import copy
import datetime
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.propagation.propagated_block import PropagatedBlock
from statsmodels_elliptical._storage import VERSION

from .support import ROOT, assay, close, estimate, formula, line, load, reloaded
from .zoo import FAMILIES, MODELS, STRUCTURES, fitted

T5 = sme.StudentT(5)
SAVED = ROOT / "tests/saved"
RICH = (
    "y ~ bs(x, df=4) + center(z) + cr(w, df=3):standardize(t) + C(f, Treatment('b')) + np.sqrt(w)"
)
FEW = {"reps": 39, "rng": 1}
#: Results whose method of inference has a state of its own to save.
INFERENCES = {
    "Kenward-Roger": lambda: MODELS["random slope"](None).fit(inference="kenward-roger").reml(),
    "Knapp-Hartung": lambda: MODELS["known variance"](None).fit(inference="knapp-hartung").reml(),
    "auto": lambda: MODELS["log link"](None).fit(inference="auto").bias_reduced(),
    "calibrated": lambda: MODELS["linear"](T5).fit(inference="calibrated", inference_kwds=FEW),
    "rstar": lambda: MODELS["censored"](T5).fit(inference="rstar"),
}


def file_name(name):
    return f"{name.replace(' ', '_')}.sme"


def assert_whole(twin, result):
    assert type(twin.model) is type(result.model)
    assert twin.summary().as_text() == result.summary().as_text()
    close(twin.cov_params(), result.cov_params(), 0)
    pd.testing.assert_frame_equal(
        twin.get_prediction().summary_frame(), result.get_prediction().summary_frame()
    )
    close(twin.bias_reduced().params, result.bias_reduced().params, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", STRUCTURES)
def test_every_model_survives_saving_pickling_and_copying(name):
    fit = fitted(name)
    estimators = ["ml", "bc", "br", "median"]
    result = estimate(fit, estimators[list(STRUCTURES).index(name) % 4])
    for twin in (reloaded(result), pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert_whole(twin, result)
    close(pickle.loads(pickle.dumps(fit.model)).loglike(fit.params), fit.llf)
    assert reloaded(result, remove_data=True).summary().as_text() == result.summary().as_text()


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_every_family_and_the_covariance_options_are_saved(family):
    result = formula("y ~ x", line(), family=family).fit(
        cov_type="cluster", cov_kwds={"groups": "g"}, use_t=True
    )
    twin = reloaded(result)
    assert twin.family == family
    close(twin.bias_corrected().conf_int(), result.bias_corrected().conf_int())


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=40, tz="Europe/Paris", name="when"),
        pd.date_range("2020-01-01 00:00-03:30", periods=40),
        pd.interval_range(pd.Timestamp("2020", tz="UTC"), periods=40),
        pd.timedelta_range(0, periods=40),
        pd.Index([datetime.time(k % 24, k) for k in range(40)]),
        pd.Index([bytes([k]) for k in range(40)]),
        pd.Index([f"r{k}" for k in range(39)] + [None], dtype="string"),
        pd.period_range("2020", periods=40, freq="M"),
        pd.MultiIndex.from_product([["é", "b"], range(20)], names=["u", None]),
        pd.CategoricalIndex(["a", "b"] * 20),
        pd.Index([1, "a", (2, 3), None] * 10),
        pd.interval_range(0, 40),
        pd.Index(range(40), dtype="Int64"),
    ],
    ids=lambda index: type(index).__name__,
)
def test_any_index_and_any_levels_are_saved(index):
    data = line().assign(f=lambda d: pd.cut(d.z, 3)).set_axis(index)
    result = formula("y ~ x + f", data).fit()
    twin = reloaded(result)
    pd.testing.assert_series_equal(twin.resid, result.resid, check_freq=False)
    close(twin.predict(data), result.fittedvalues)


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 cannot read the newest dateutil's zones")
def test_a_time_zone_of_dateutil_is_saved():
    index = pd.date_range("2020", periods=40, tz="dateutil/Europe/London", freq="7D")
    result = formula("y ~ x", line().set_axis(index)).fit()
    pd.testing.assert_series_equal(reloaded(result).resid, result.resid, check_freq=False)


@pytest.mark.slow
def test_a_new_process_predicts_the_same(tmp_path):
    knots = [2.5, 3.5]  # noqa: F841
    result = (
        formula(RICH.replace("df=4", "knots=knots"), line(80), scale="~ center(x)")
        .fit()
        .bias_reduced()
    )
    result.save(tmp_path / "whole")
    result.save(tmp_path / "bare", remove_data=True)
    (tmp_path / "pickle").write_bytes(pickle.dumps(result))
    line(80)[:7].to_pickle(tmp_path / "new")
    script = (
        "import pandas as pd, statsmodels_elliptical as sme\n"
        "for r in sme.load('whole'), sme.load('bare'), pd.read_pickle('pickle'):\n"
        "    print(r.get_prediction(pd.read_pickle('new')).summary_frame().values.tolist())"
    )
    path = os.path.dirname(os.path.dirname(sme.__file__))
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | {"PYTHONPATH": path}
    )
    close(
        [json.loads(row) for row in output.splitlines()],
        [result.get_prediction().summary_frame()[:7]] * 3,
        1e-10,
    )


@pytest.mark.parametrize(
    "name", ["power of the mean", "splines", "random slope", "errors in variables", "functions"]
)
def test_remove_data_leaves_no_row_behind(name):
    fit = STRUCTURES[name](T5).fit()
    result, frame = fit.bias_reduced(), fit.model.data.frame
    text, values = result.summary().as_text(), np.unique(fit.model.endog)
    predicted = None if name == "functions" else result.get_prediction(frame).summary_frame()
    values = [value.tobytes() for value in values if value != round(value)]
    assert all(value in pickle.dumps(result) for value in values[:3])
    result.remove_data()
    stored = pickle.dumps(result)
    assert not any(value in stored for value in values)
    assert result.model.endog is result.model.exog is result.model.data.frame is None
    assert result.summary().as_text() == text
    if predicted is not None:
        close(pickle.loads(stored).get_prediction(frame).summary_frame(), predicted)
    with pytest.raises(ValueError, match="remove_data"):
        result.bias_corrected()
    assert fit.bias_corrected().converged


def test_what_cannot_be_stored_fails_when_saving_and_spoils_nothing(tmp_path):
    path = tmp_path / "fit"
    assay().fit().save(path)
    before = path.read_bytes()

    def local(x):
        return x

    y = load("trees").volume
    for model in (
        formula("y ~ local(x)", line()),
        sme.EllipticalModel.from_functions(y, lambda t: t[0], lambda t: t[1], [30, 200]),
    ):
        result = model.fit()
        with pytest.raises(ValueError, match=r"Cannot save .*(local|lambda)"):
            result.save(path)
        with pytest.raises((pickle.PicklingError, AttributeError)):
            pickle.dumps(result)
        close(copy.deepcopy(result).fittedvalues, result.fittedvalues)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("no space left")

    (path := tmp_path / "fit").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        assay().fit().save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"old", [path])


def test_the_values_that_a_formula_takes_from_the_caller_are_saved():
    names = {"chosen": {"a", "c"}, "scores": pd.Series([1.0, 4, 2], list("abc")), "few": range(2)}
    result = formula(
        "y ~ f.isin(chosen) + f.map(scores) + t.isin(few)", line(), eval_env=names
    ).fit()
    close(reloaded(result).predict(line()), result.fittedvalues)


@pytest.mark.skipif(os.name != "posix", reason="permissions and links differ")
def test_saving_again_keeps_permissions_and_links(tmp_path):
    result, path, link = formula("y ~ x", line()).fit(), tmp_path / ("f" * 250), tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    result.save(link)
    assert (path.stat().st_mode & 0o777, link.is_symlink()) == (0o600, True)
    close(sme.load(path).params, result.params)
    with pytest.raises(IsADirectoryError, match="is a folder"):
        result.save(tmp_path)
    with pytest.raises(FileNotFoundError):
        sme.load(tmp_path / "absent")


def test_any_damage_is_explained_or_harmless():
    result, file = formula("y ~ x + f", line()).fit(), io.BytesIO()
    result.save(file)
    good, rng = file.getvalue(), np.random.default_rng(0)
    contents = [b"", good[100:], good[:900] + good[1000:], pickle.dumps(result), b"y,x\n1,2\n"]
    for place in rng.integers(len(good), size=120):
        contents.append(good[:place] + bytes([good[place] ^ 0x41]) + good[place + 1 :])
    with zipfile.ZipFile(file) as archive:
        document = json.loads(archive.read("description.json"))
    for text in ([1, 2], None, document, document | {"version": "1"}, document | {"content": 3}):
        with zipfile.ZipFile(other := io.BytesIO(), "w") as archive:
            archive.writestr("description.json", json.dumps(text))
        contents.append(other.getvalue())
    messages = []
    for content in contents:
        try:
            close(sme.load(io.BytesIO(content)).resid, result.resid, 0)
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 60
    assert all("The file is damaged" in message for message in messages)


def test_the_file_is_plain_and_other_files_are_refused(tmp_path):
    assay(T5).fit().save(path := tmp_path / "fit")
    with zipfile.ZipFile(path) as archive:
        text = archive.read("description.json").decode()
    assert "statsmodels_elliptical._" not in text
    with pytest.raises(ValueError, match="damaged"):
        sme.load(io.BytesIO(path.read_bytes()[:-100]))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "description.json", json.dumps(json.loads(text) | {"version": VERSION + 1})
        )
    with pytest.raises(ValueError, match=rf"version {VERSION + 1}.*Upgrade"):
        sme.load(path)


def fixtures(version):
    names = {file_name(name): name for name in MODELS}
    found = sorted(path.name for path in (SAVED / version).glob("*.sme"))
    return [(version, names[file]) for file in found if file in names]


def test_every_version_has_its_fixtures():
    assert [len(fixtures(f"v{k}")) for k in (1, 2, 3)] == [27, 42, 45]
    assert len(fixtures(f"v{VERSION}")) > 45


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *fixtures(f"v{VERSION - 1}"),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for k in range(1, VERSION + 1)
            if k != VERSION - 1
            for each in fixtures(f"v{k}")
        ),
    ],
)
def test_the_files_of_every_version_open_whole(version, name):
    """The files in saved/ are never rewritten: they are what a released version wrote."""
    old = sme.load(SAVED / version / file_name(name))
    new = estimate(fitted(name), old.estimator)
    assert (list(old.params.index), old.inference) == (list(new.params.index), "wald")
    close([*old.params, old.aicc], [*new.params, new.aicc], 1e-6)
    # Under propagation the Hessian is a difference of scores, which magnifies their rounding.
    propagated = isinstance(new._prepared.problem.blocks[0], PropagatedBlock)
    close(old.bse, new.bse, 1e-5 if propagated else 1e-6)
    close(old.get_prediction().summary_frame(), new.get_prediction().summary_frame(), 1e-6, 1e-8)
    if name in STRUCTURES:  # on the boundary there is no correction
        close(old.bias_corrected().params, new.bias_corrected().params, 1e-6)


@pytest.mark.parametrize("version", ["v2", "v3", "v4"])
@pytest.mark.parametrize("name", INFERENCES)
def test_a_file_keeps_its_method_of_inference(name, version):
    new = INFERENCES[name]()
    for file in (name, f"{name} no data"):
        old = sme.load(SAVED / version / file_name(file))
        assert (old.inference, old.estimator) == (new.inference, new.estimator)
        close(old.bse, new.bse, 1e-6)
        if file != "calibrated no data":  # what it holds depends on the NumPy that simulated it
            close(old.pvalues, new.pvalues, 1e-4)
            close(old.conf_int(), new.conf_int(), 1e-5)


@pytest.mark.parametrize("version", ["v1", "v2", "v3", "v4"])
def test_an_old_pickle_and_a_file_without_data_open(version):
    new = formula(RICH, line(80), family=T5).fit()
    for old in (
        pickle.loads((SAVED / version / "rich.pickle").read_bytes()),
        sme.load(SAVED / version / "rich_no_data.sme"),
    ):
        close(
            old.get_prediction(line(80)).summary_frame(), new.get_prediction().summary_frame(), 1e-6
        )
