"""Write the fixtures of a new format version:  python -m tests.saved.write"""

import pickle
from pathlib import Path

import statsmodels_elliptical as sme
from statsmodels_elliptical._storage import VERSION

from ..support import estimate, formula, line
from ..test_saving import RICH
from ..zoo import STRUCTURES

if __name__ == "__main__":
    folder, family = Path(__file__).parent / f"v{VERSION}", sme.StudentT(5)
    folder.mkdir()  # fails if it exists: released fixtures are never rewritten
    for k, (name, build) in enumerate(STRUCTURES.items()):
        result = estimate(build(family).fit(), ["ml", "bc", "br", "median"][k % 4])
        result.save(folder / f"{name.replace(' ', '_')}.sme")
    rich = formula(RICH, line(80), family=family).fit()
    rich.save(folder / "rich_no_data.sme", remove_data=True)
    (folder / "rich.pickle").write_bytes(pickle.dumps(rich))
