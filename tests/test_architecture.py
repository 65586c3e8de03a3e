"""The directions of imports, and the public interface."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.kinds import KINDS
from statsmodels_elliptical._engine.latent import LatentBlock
from statsmodels_elliptical._engine.problem import Block

from .support import ROOT

PACKAGE = Path(sme.__file__).parent
#: A part may import only from those before it.
NUMERIC = ["_families", "_structures", "_engine", "_laws", "_solver", "_inference"]
LAYERS = [*NUMERIC, "_formula", "_recipes", "_results", "_models", "_studies"]
FORBIDDEN = dict.fromkeys(NUMERIC, ("pandas", "statsmodels", "patsy"))


def imports(path):
    """Yield the part or library of each import, those for type checking included."""
    depth = len(path.relative_to(PACKAGE).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
            yield from [node.module.split(".")[0]] if node.module else (a.name for a in node.names)


def test_every_part_has_a_place_in_the_order():
    folders = [path.parent.relative_to(PACKAGE).parts for path in PACKAGE.glob("_*/**/__init__.py")]
    assert {parts[0] for parts in folders} == set(LAYERS)


@pytest.mark.parametrize("part", LAYERS)
def test_imports_point_one_way(part):
    found = {name for path in (PACKAGE / part).rglob("*.py") for name in imports(path)}
    assert "_typing" in found
    assert not found & {*LAYERS[LAYERS.index(part) + 1 :], *FORBIDDEN.get(part, ())}


def files_imported(path):
    """Yield the package's own files that one imports, wherever in it and for whatever purpose."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                places = (
                    source / f"{alias.name}.py",
                    source.with_suffix(".py"),
                    source / "__init__.py",
                )
                yield next(place for place in places if place.exists())


def test_no_files_import_each_other_in_a_circle():
    files = [path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]
    graph = {path: set(files_imported(path)) for path in files}
    assert PACKAGE / "_engine/stack.py" in graph[PACKAGE / "_engine/likelihood.py"]
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError, which names the files


def test_no_two_classes_share_a_name_unless_it_is_private():
    files = {}
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                files.setdefault(node.name, []).append(str(path.relative_to(PACKAGE)))
    assert len(files["EllipticalModel"]) == 1
    assert {name: paths for name, paths in files.items() if len(paths) > 1} == {}


def test_the_warning_filters_that_all_threads_share_are_never_changed():
    changing = re.compile("catch_warnings|simplefilter|filterwarnings")
    sources = {path.name: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    assert [name for name, text in sources.items() if changing.search(text)] == []


def numeric_constants(path):
    """Yield the name of each module constant that is written with numbers, and the line above."""
    text = path.read_text(encoding="utf-8")
    for node in ast.parse(text).body:
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value is not None:
            name = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
            values = (n.value for n in ast.walk(node.value) if isinstance(n, ast.Constant))
            if name.isupper() and any(type(value) in (int, float) for value in values):
                yield name, text.splitlines()[node.lineno - 2]


def test_every_numeric_constant_has_a_comment_of_its_own():
    found = {(p.name, n): above for p in PACKAGE.rglob("*.py") for n, above in numeric_constants(p)}
    assert ("steps.py", "_PATIENCE") in found
    assert [key for key, above in found.items() if not above.startswith("#: ")] == []


def test_every_trial_in_the_benchmarks_names_a_constant_that_exists():
    script = (
        "from benchmarks.constants.trial import all_trials, present_value\n"
        "print(len([present_value(name) for trial in all_trials() for name in trial.constants]))"
    )
    assert int(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT)) > 100


def with_subclasses(cls):
    return {cls}.union(*map(with_subclasses, cls.__subclasses__()))


def test_every_kind_of_block_is_in_the_one_table():
    assert set(KINDS) == with_subclasses(Block) - {LatentBlock}  # which is only a base class
    implicit = re.compile("singledispatch|__getattr__")
    sources = [path for part in NUMERIC[2:] for path in (PACKAGE / part).rglob("*.py")]
    assert [p.name for p in sources if implicit.search(p.read_text(encoding="utf-8"))] == []


def files_that_match(pattern, folder=PACKAGE):
    found = (p for p in folder.rglob("*.py") if re.search(pattern, p.read_text(encoding="utf-8")))
    return sorted(path.relative_to(PACKAGE).as_posix() for path in found)


def test_few_files_ask_which_kind_of_likelihood_they_have():
    """The others ask the law, or the kind of block, to do what they need."""
    flags = "integrated|propagated|censored|row_tails|independent_given_effects"
    by_flag = rf"(?<=[\w)\]])\.({flags}|elliptical)\b(?! import|\.py)"
    kinds = "Censored|Integrated|Propagated|KnownErrors"
    by_class = rf"isinstance\(.*(({kinds})(Block|Stack|Regression)|Law)\b"
    folders = ("censoring", "integration", "propagation", "known_errors")
    own = ("_laws/", *(f"_engine/{name}/" for name in folders))
    asking = [f for f in files_that_match(f"{by_flag}|{by_class}") if not f.startswith(own)]
    assert "_inference/choice.py" in asking
    assert len(asking) <= 10, asking
    assert not [name for name in asking if name.startswith("_results/")]


def test_the_results_see_a_recipe_only_through_its_views():
    assert "_recipes/prepared.py" in files_that_match(r"\.recipe\b")
    assert files_that_match(r"\.recipe\b|kinds\.regression", PACKAGE / "_results") == []


def test_heavy_libraries_are_imported_only_when_needed():
    script = (
        "import sys, statsmodels_elliptical as sme\n"
        "sme.EllipticalModel.from_formula('y ~ 1', {'y': [1, 2, 4]}).fit().summary()\n"
        "print(sorted({'sympy', 'matplotlib', 'joblib', 'tqdm', 'statsmodels.api'} & "
        "set(sys.modules)))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=PACKAGE.parent).strip() == b"[]"
    )


def describe(name, value):
    if not callable(value):
        return name
    parameters = inspect.signature(value).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def public_interface():
    built_by_us = (
        sme.EllipticalResults,
        sme.Influence,
        sme.Prediction,
        sme.DistributionPrediction,
        sme.MonteCarloResults,
        Exception,
    )
    for name in sme.__all__:
        value = getattr(sme, name)
        yield (
            name
            if inspect.isclass(value) and issubclass(value, built_by_us)
            else describe(name, value)
        )
        members = getattr(value, "__all__", [])
        if inspect.isclass(value):
            ours = [
                vars(base) for base in value.__mro__ if base.__module__.startswith(sme.__name__)
            ]
            public = [base for base in value.__mro__[1:] if base.__name__ in sme.__all__]
            members = {key for own in ours for key in own if key[0] != "_"}
            members = [
                key
                for key in members
                if not any(
                    hasattr(b, key)
                    and describe("", getattr(b, key)) == describe("", getattr(value, key))
                    for b in public
                )
            ]
        yield from (describe(f"{name}.{key}", getattr(value, key)) for key in sorted(members))


def test_the_public_interface_is_the_stored_one():
    """Add to public_api.txt when you add a name. Changing a line there breaks a promise."""
    stored = (ROOT / "tests/public_api.txt").read_text(encoding="utf-8").splitlines()
    assert list(public_interface()) == stored


def arguments(line):
    """Return the names of a line's positional arguments and of its keywords."""
    names = re.findall(r"(?:\(|, )(\*{0,2}\w+|\*)(?==|,|\)$)", line)
    last = names.index("*") if "*" in names else len(names)
    return names[:last], set(names[last + 1 :])


@pytest.mark.parametrize("release", ["v1", "v2", "v3"])
def test_every_released_name_and_argument_is_still_taken(release):
    """A release's list is never rewritten."""
    now = {line.partition("(")[0]: arguments(line) for line in public_interface()}
    for line in (ROOT / f"tests/saved/{release}_api.txt").read_text(encoding="utf-8").splitlines():
        (positional, keywords), (ours, our_keywords) = arguments(line), now[line.partition("(")[0]]
        assert ours[: len(positional)] == positional, line
        assert keywords <= our_keywords, line


def test_the_reference_documents_every_export():
    reference = (ROOT / "docs/api.rst").read_text(encoding="utf-8")
    documented = re.findall(r"\.\. auto\w+:: (?:\w+\.)?(\w+)", reference)
    assert sorted(documented) == sorted(sme.__all__)


@pytest.mark.parametrize("name", sme.datasets.names())
def test_each_data_set_has_its_source_and_columns_described(name):
    frame, text = sme.datasets.load(name), sme.datasets.describe(name)
    assert re.findall(r"^  (\w+):", text, re.MULTILINE) == list(frame)
    assert re.search(r"Source: .*\(\d{4}\)", text)


def test_every_file_of_data_is_served():
    assert sorted(path.stem for path in (ROOT / "datasets").glob("*.csv")) == sme.datasets.names()
    with pytest.raises(ValueError, match="Did you mean 'sleepstudy'"):
        sme.datasets.load("sleep_study")
