import gc
import os

import pytest

# One BLAS thread for each test worker, and no window for plots.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_collection_finish():
    """Spare the garbage collector from walking the imported libraries again and again."""
    gc.freeze()


@pytest.fixture
def closing_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
