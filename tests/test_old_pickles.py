"""What a fit of the second release returned still opens from its pickle."""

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
