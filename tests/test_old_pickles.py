"""What a fit of the second release returned still opens from its pickle."""

import lzma
import pickle

import pandas as pd
import pytest

from .saved.write_pickles import products
from .support import ROOT, close


@pytest.mark.skipif(int(pd.__version__.split(".")[0]) < 3, reason="pandas 3 wrote the pickle")
def test_the_products_of_a_fit_open_and_agree_with_new_ones():
    old = pickle.loads((ROOT / "tests/saved/v2_products.pickle").read_bytes())
    new = products()
    close(old["prediction"].summary_frame(), new["prediction"].summary_frame(), 1e-6)
    close(old["influence"].leverage, new["influence"].leverage, 1e-6)
    close(old["terms"].table["statistic"], new["terms"].table["statistic"], 1e-6)
    close(old["study"].summary(), new["study"].summary(), 1e-4, 1e-8)
    assert "girth" in old["summary"].as_text()
    assert repr(old["correlation"]) == repr(new["correlation"])


@pytest.mark.skipif(int(pd.__version__.split(".")[0]) < 3, reason="pandas 3 wrote the pickle")
def test_predicted_quantiles_open_with_the_limits_that_they_had():
    """These name classes of the engine. One that is renamed needs an entry in _moved.py."""
    with lzma.open(ROOT / "tests/saved/v2_predictions.pickle.xz") as file:
        for prediction, table in pickle.load(file):
            close(prediction.summary_frame(), table, 1e-4)
