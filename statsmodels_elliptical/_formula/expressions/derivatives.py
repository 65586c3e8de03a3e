"""Exact derivatives of an expression, from SymPy.

Expressions that differ only in their names and numbers share one compiled set of derivatives.
SymPy treats a user's own function as unknown, and its derivatives are then taken numerically.
SymPy is imported on first use, so models without expressions never pay for it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special

from ..._structures.row_functions import WrittenRule
from ..._typing import EPS, Array, Index
from ..curves.catalogue import CURVES
from ..curves.self_start import SelfStart
from .expression import Expression
from .supplied import SuppliedFunction
from .tree import (
    COMPARISONS,
    NUMERIC,
    Tree,
    branches,
    fold,
    fold_with_errors,
    is_multiple,
    leaves,
    replace_leaves,
    slot_reader,
    sums,
    switches,
)

#: The number of evaluations with random rounding errors from which an expression's own is
#: estimated. On four trial expressions that cancel, 8 never underestimates it, and 4 misses the
#: error of one expression altogether.
_ROUNDING_TRIALS = 8
#: The relative step of the differences that replace a derivative of 0 times infinity. It is about
#: the fourth root of the machine epsilon, which suits a second difference.
_DIFFERENCE_STEP = 1e-4
#: Whole powers up to this are computed by multiplication; it is the power that a square in a
#: denominator has after two derivatives. With NumPy's general power, a trial fit of 200,000 rows
#: takes about 80% longer.
_MAX_MULTIPLIED_POWER = 4


def _log_or_zero(x: Array) -> Array:
    """Return log x, but 0 at 0: the derivative of 0**a in a is 0, not 0 log 0."""
    return np.log(np.where(x == 0, 1.0, x))


def _whole_power(x: Array, n: int) -> Array:
    """Return x**n by repeated multiplication."""
    result = x
    for _ in range(abs(n) - 1):
        result = result * x
    return result if n > 0 else 1 / result


def _split_power(power: Any) -> Any:
    """Write b**(n*e), for a small whole n, as a whole power of b**e."""
    n, rest = power.exp.as_coeff_Mul()
    if n.is_Integer and 1 < abs(n) <= _MAX_MULTIPLIED_POWER:
        return _symbolic()["whole_power"](power.base**rest, n)
    return power


#: The NumPy code for each function that can appear in an expression or in its derivatives.
_NUMERIC = {
    "whole_power": _whole_power,
    **NUMERIC,
    "log_or_zero": _log_or_zero,
    "heaviside": lambda x: np.heaviside(x, 0.5),
    "digamma": special.digamma,
    "trigamma": lambda x: special.zeta(2, x),
    "partial_derivative": lambda differences, *orders: differences.derivative(*orders),
}


@cache
def _symbolic() -> dict[str, Any]:
    """Return a SymPy function for each allowed name.

    Most are defined by their derivative alone. SymPy then leaves them as written, and
    does not rewrite expm1 as exp - 1 or abs in terms of complex parts.
    """
    import sympy

    f: dict[str, Any] = {"exp": sympy.exp, "log": sympy.log, "sqrt": sympy.sqrt}
    f["power"] = sympy.Pow
    root_pi = sympy.Float(np.sqrt(np.pi), 17)
    slopes: dict[str, Callable[..., Any]] = {
        "expm1": sympy.exp,
        "log1p": lambda x: 1 / (1 + x),
        "log2": lambda x: sympy.Float(1 / np.log(2), 17) / x,
        "log10": lambda x: sympy.Float(1 / np.log(10), 17) / x,
        "log_dose": lambda x: 1 / x,
        "log_expit": lambda x: f["expit"](-x),
        **dict.fromkeys(COMPARISONS, lambda own, other: sympy.S.Zero),
        "abs": lambda x: f["sign"](x),
        "sign": lambda x: sympy.S.Zero,
        "heaviside": lambda x: sympy.S.Zero,
        "sin": lambda x: f["cos"](x),
        "cos": lambda x: -f["sin"](x),
        "tan": lambda x: 1 + f["tan"](x) ** 2,
        "arcsin": lambda x: 1 / sympy.sqrt(1 - x**2),
        "arccos": lambda x: -1 / sympy.sqrt(1 - x**2),
        "arctan": lambda x: 1 / (1 + x**2),
        "sinh": lambda x: f["cosh"](x),
        "cosh": lambda x: f["sinh"](x),
        "tanh": lambda x: 1 - f["tanh"](x) ** 2,
        "arcsinh": lambda x: 1 / sympy.sqrt(x**2 + 1),
        "arccosh": lambda x: 1 / sympy.sqrt(x**2 - 1),
        "arctanh": lambda x: 1 / (1 - x**2),
        "expit": lambda x: f["expit"](x) * f["expit"](-x),
        "logit": lambda x: 1 / (x * (1 - x)),
        "erf": lambda x: 2 * sympy.exp(-(x**2)) / root_pi,
        "erfc": lambda x: -2 * sympy.exp(-(x**2)) / root_pi,
        "ndtr": lambda x: sympy.exp(-(x**2) / 2) / sympy.Float(np.sqrt(2 * np.pi), 17),
        "gamma": lambda x: f["gamma"](x) * f["digamma"](x),
        "gammaln": lambda x: f["digamma"](x),
        "digamma": lambda x: f["trigamma"](x),
        "maximum": lambda own, other: f["heaviside"](own - other),
        "minimum": lambda own, other: f["heaviside"](other - own),
    }

    def fdiff(self: Any, argindex: int = 1) -> Any:
        return slopes[type(self).__name__](*self.args[:: 1 if argindex == 1 else -1])

    for name in [*slopes, "trigamma", "log_or_zero", "whole_power"]:
        f[name] = type(name, (sympy.Function,), {"fdiff": fdiff})

    # The derivative of ifelse is an ifelse, so that a NaN in the branch not taken does no harm.
    def choose_slope(self: Any, symbol: Any) -> Any:
        test, yes, no = self.args
        return f["ifelse"](test, yes.diff(symbol), no.diff(symbol))

    simplify = classmethod(lambda cls, test, yes, no: yes if yes == no else None)
    f["ifelse"] = type(
        "ifelse", (sympy.Function,), {"_eval_derivative": choose_slope, "eval": simplify}
    )

    # partial_derivative(call, n1, n2, ...) is a call of a user's function, differentiated n1 times
    # in its first argument, n2 times in its second, and so on.
    def chain_rule(self: Any, symbol: Any) -> Any:
        call, *orders = self.args
        return sum(
            f["partial_derivative"](call, *(n + int(k == j) for k, n in enumerate(orders)))
            * argument.diff(symbol)
            for j, argument in enumerate(call.args)
        )

    f["partial_derivative"] = type(
        "partial_derivative", (sympy.Function,), {"_eval_derivative": chain_rule}
    )
    return f


class _Form:
    """An expression in numbered slots, of which the first `inputs` are variable."""

    def __init__(self, tree: Tree, inputs: int, slots: int, differentiated: int | None) -> None:
        import sympy

        self.symbols = [sympy.Symbol(f"s{k}") for k in range(slots)]
        #: The name that each of the user's functions has in the compiled code.
        self._supplied: dict[SuppliedFunction, str] = {}

        def call(supplied: SuppliedFunction, *arguments: Any) -> Any:
            name = self._supplied.setdefault(supplied, f"supplied{len(self._supplied)}")
            evaluated = sympy.Function(name)(*arguments)
            return _symbolic()["partial_derivative"](evaluated, *[0] * len(arguments))

        self.value = fold(
            tree,
            lambda leaf: self.symbols[leaf[1]] if leaf[0] == "slot" else sympy.Integer(leaf[1]),
            _symbolic() | {"call": call},
        )
        if differentiated is not None:
            self.value = self.value.diff(self.symbols[differentiated])
        variables = self.symbols[:inputs]
        self.first = [self.value.diff(symbol) for symbol in variables]
        self.second = {}
        for j, slope in enumerate(self.first):
            free = slope.free_symbols
            for k in range(j, inputs):
                if variables[k] in free and (second := slope.diff(variables[k])) != 0:
                    self.second[j, k] = second
        proportional = [
            symbol in self.value.free_symbols and not (self.value / symbol).has(symbol)
            for symbol in variables
        ]
        #: For each input, whether the value is a multiple of it, and whether it is a term.
        self.qualities = {"proportional": proportional, "additive": [x == 1 for x in self.first]}
        self._compiled: dict[int, Callable[..., list[Any]]] = {}

    def compiled(self, order: int) -> Callable[..., list[Any]]:
        """Return a function for the value, then the derivatives up to `order`."""
        if order not in self._compiled:
            self._compiled[order] = self._compile(order)
        return self._compiled[order]

    def _compile(self, order: int) -> Callable[..., list[Any]]:
        import sympy
        from sympy.printing.str import StrPrinter

        outputs = [[], self.first, [*self.first, *self.second.values()]][order]
        # A log that the user did not write comes from differentiating a power.
        written = self.value.atoms(sympy.log)
        safe = {
            log: _symbolic()["log_or_zero"](*log.args)
            for output in outputs
            for log in output.atoms(sympy.log) - written
        }
        outputs = [self.value, *(output.xreplace(safe) for output in outputs)]
        outputs = [each.replace(lambda x: x.is_Pow, _split_power) for each in outputs]
        printer = StrPrinter({"full_prec": True})
        names = {**_NUMERIC, "E": np.e, "pi": np.pi, "zoo": np.nan, "nan": np.nan, "I": np.nan}
        names |= {name: supplied.at for supplied, name in self._supplied.items()}
        return sympy.lambdify(
            self.symbols, outputs, [names], printer=printer, cse=True, docstring_limit=0
        )


_form = lru_cache(maxsize=512)(_Form)


def _as_cube(value: Any) -> Array:
    if getattr(value, "ndim", 0) == 3:
        return value
    return np.full((1, 1, 1), value, dtype=float)


@dataclass(frozen=True)
class CompiledRule(WrittenRule):
    """An expression as an elementwise rule in its inputs and its columns."""

    tree: Tree
    inputs: int
    slots: int
    constants: tuple[float, ...]
    #: The inputs that have no start from the user.
    unknown: Index = ()
    #: The input in which the expression is differentiated, if the rule is a `slope`.
    differentiated: int | None = None

    @classmethod
    @lru_cache(maxsize=64)
    def of(
        cls,
        expression: Expression,
        inputs: tuple[str, ...],
        columns: tuple[Any, ...],
        log: bool = False,
        unknown: Index = (),
    ) -> "CompiledRule":
        """Give an expression's names and constants their slots; with `log`, take its logarithm."""
        names, constants = [*inputs, *columns], []

        def slot(leaf: Tree) -> Tree:
            if leaf[0] == "name":
                return ("slot", names.index(leaf[1]))
            constants.append(np.float64(leaf[1]))
            return ("slot", len(names) + len(constants) - 1)

        tree = replace_leaves(expression.tree, slot)
        slots = len(names) + len(constants)
        return cls(("log", tree) if log else tree, len(inputs), slots, tuple(constants), unknown)

    @property
    def form(self) -> _Form:
        """The symbolic form, which is shared by all rules that have it."""
        return _form(self.tree, self.inputs, self.slots, self.differentiated)

    def slope(self, j: int) -> "CompiledRule":
        """Return the rule whose value is this one's derivative in input j."""
        return replace(self, differentiated=j)

    @cached_property
    def curves(self) -> SelfStart | None:
        if not any(branch[0] in CURVES for branch in branches(self.tree)):
            return None
        return SelfStart(self.tree, self.inputs, self.constants, self.unknown)

    @cached_property
    def switches(self) -> tuple["CompiledRule", ...]:
        rules = (replace(self, tree=tree) for tree in switches(self.tree))
        return tuple(rule for rule in rules if rule.used)

    @property
    def used(self) -> Index:
        return tuple(slot for slot in leaves(self.tree, "slot") if slot < self.inputs)

    def _linear_terms(
        self, columns: Sequence[Array], held: Mapping[int, Array]
    ) -> Iterator[tuple[dict[int, Array], Array]]:
        """Yield, for each sum, the factor of each input that is linear in it, and the offset.

        The offset is the total of the terms with no input. Inputs that are `held` count as data.
        """
        inputs = [held.get(k, np.ones((1, 1, 1))) for k in range(self.inputs)]
        ones = slot_reader([*inputs, *columns, *self.constants])
        for terms in sums(self.tree):
            factors: dict[int, Array] = {}
            data = np.zeros((1, 1, 1))
            for term in terms:
                used = [k for k in replace(self, tree=term).used if k not in held]
                if not used:
                    data = data + fold(term, ones)
                elif len(used) == 1 and is_multiple(term, ("slot", used[0])):
                    factors[used[0]] = factors.get(used[0], 0) + fold(term, ones)
            yield factors, data

    def _median_breakpoints(self, columns: Sequence[Array]) -> dict[int, Array]:
        """Return the median of x for each input k that stands as in ``minimum(x, k)`` or x < k."""
        data = slot_reader([None] * self.inputs + [*columns, *self.constants])
        return {
            corner[1]: np.median(x, keepdims=True)
            for head, *sides in branches(self.tree)
            if head in ("minimum", "maximum", *COMPARISONS)
            for corner, other in (sides, sides[::-1])
            if corner[0] == "slot" and corner[1] < self.inputs
            if not replace(self, tree=other).used and np.size(x := fold(other, data)) > 1
        }

    def designs(self, columns: Sequence[Array]) -> list[dict[int, Array]]:
        """Return the inputs' factors in each sum that is linear in several, as a + b*x is."""
        if not any(sums(self.tree)):
            return []
        terms = self._linear_terms(columns, self._median_breakpoints(columns))
        return [factors for factors, _ in terms if len(factors) > 1]

    def origins(self, columns: Sequence[Array]) -> dict[int, Array]:
        return {
            k: -data / factor
            for factors, data in self._linear_terms(columns, {})
            for k, factor in factors.items()
            if len(factors) == 1 and data.shape[2] > 1
        }

    def rounding(self, inputs: Sequence[Array], columns: Sequence[Array]) -> Array:
        rng, slots = np.random.default_rng(0), [*inputs, *columns, *self.constants]
        exact = fold_with_errors(self.tree, slots, lambda x: x)
        errors = (
            fold_with_errors(self.tree, slots, lambda x: x * (1 + rng.choice([-EPS, EPS]))) - exact
            for _ in range(_ROUNDING_TRIALS)
        )
        return np.max([np.abs(error) for error in errors], axis=0)

    def __call__(
        self, inputs: Sequence[Array], columns: Sequence[Array], order: int
    ) -> tuple[Array, Sequence[Array], dict[tuple[int, int], Array]]:
        """Evaluate on 3-d arrays, with derivatives up to `order`."""
        form, arguments, invalid = self.form, [*inputs, *columns], []
        with np.errstate(invalid="call", call=lambda *_: invalid.append(True)):
            outputs = form.compiled(order)(*arguments, *self.constants)
        outputs = [_as_cube(output) for output in outputs]
        if invalid and order:
            outputs = self._take_limits(outputs, arguments)
        second = dict(zip(form.second, outputs[1 + self.inputs :], strict=False))
        return outputs[0], outputs[1 : 1 + self.inputs], second

    def _take_limits(self, outputs: list[Array], arguments: list[Array]) -> list[Array]:
        """Mend derivatives that came out as 0 times infinity where the value itself is finite.

        That happens where the curve has gone flat, as ``1/(1 + (c/x)**h)`` has at a
        dose of 0, and there differences are exact.
        """
        whole = np.array(np.broadcast_arrays(*outputs))
        broken = np.isfinite(whole[0]) & np.isnan(whole[1:]).any(axis=0)
        if not broken.any():
            return outputs
        point = [np.broadcast_to(argument, broken.shape)[broken] for argument in arguments]
        steps = [_DIFFERENCE_STEP * np.where(x == 0, 1, np.abs(x)) for x in point[: self.inputs]]

        def difference(which: tuple[int, ...], at: list[Array]) -> Array:
            if not which:
                return self.form.compiled(0)(*at, *self.constants)[0]
            j, up, down = which[0], list(at), list(at)
            up[j], down[j] = at[j] + steps[j], at[j] - steps[j]
            return (difference(which[1:], up) - difference(which[1:], down)) / (2 * steps[j])

        wanted = [*((j,) for j in range(self.inputs)), *self.form.second]
        for output, which in zip(whole[1:], wanted, strict=False):
            values = output[broken]
            if np.isnan(values).any():
                output[broken] = np.where(np.isnan(values), difference(which, point), values)
        return list(whole)
