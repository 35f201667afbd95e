"""Arithmetic on single values, with XLA's results for NaN, signed zeros and overflow."""

import operator
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from impulsive._compile.emit.builder import BOOL, FALSE, Builder, Value, constant
from impulsive._compile.running import platforms

_COMPARISONS = {"eq": "oeq", "ne": "une", "lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge"}
_LIBRARY = """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 lgamma
log log1p log2 nextafter pow sin sinh tan tanh""".split()


def _arithmetic(name: str, neutral: int, b: Builder, x: Value, y: Value) -> Value:
    if x.dtype.kind == "f":
        if name == "mul" and 1 in (x.known, y.known):
            return y if x.known == 1 else x
        value = b.product(x, y) if name == "mul" else b.sum(f"f{name}", x, y)
        value.unsigned |= name != "sub" and x.unsigned and y.unsigned
        return value
    if x.dtype == BOOL:
        return (both if name == "mul" else either)(b, x, y)
    if x.known is not None and y.known is not None:
        return constant(getattr(operator, name)(x.known, y.known), x.dtype)
    if y.known == neutral or (x.known == neutral and name != "sub"):
        return x if y.known == neutral else y
    return b.binary(name, x, y)


add, sub, mul = (partial(_arithmetic, *rule) for rule in (("add", 0), ("sub", 0), ("mul", 1)))


def _logical(name: str, b: Builder, x: Value, y: Value) -> Value:
    if x.dtype == BOOL and name != "xor":
        for known, other in (x, y), (y, x):
            if known.known is not None:
                return other if known.known == (name == "and") else known
    if x.known is not None and y.known is not None:
        return constant(getattr(operator, f"__{name}__")(x.known, y.known), x.dtype)
    return b.binary(name, x, y)


both, either, differ = (partial(_logical, name) for name in ("and", "or", "xor"))


def invert(b: Builder, x: Value) -> Value:
    return differ(b, x, constant(-1, x.dtype))


def compare(name: str, b: Builder, x: Value, y: Value) -> Value:
    if x.known is not None and y.known is not None:
        return constant(getattr(operator, name)(x.known, y.known), BOOL)
    if x.dtype.kind == "f":
        return b.binary(f"fcmp {_COMPARISONS[name]}", x, y, BOOL)
    sign = "" if name in ("eq", "ne") else "s" if x.dtype.kind == "i" else "u"
    return b.binary(f"icmp {sign}{name}", x, y, BOOL)


def is_nan(b: Builder, x: Value) -> Value:
    return compare("ne", b, x, x) if x.dtype.kind == "f" else FALSE


def _extreme(name: str, b: Builder, x: Value, y: Value) -> Value:
    beats = partial(compare, "gt" if name == "maximum" else "lt", b)
    if x.dtype.kind != "f":
        return b.select(beats(x, y), x, y)
    if y.known is not None or (y.unsigned and not x.known):
        x, y = y, x
    is_min = name == "minimum"
    if x.known or (x.unsigned and y.unsigned):
        # No zeros of different signs can meet, which saves half of the instructions.
        value = b.select(is_nan(b, x), x, b.select(beats(x, y), x, y))
    elif x.unsigned and not is_min:
        value = b.select(is_nan(b, y), y, b.select(beats(y, x), y, x))
    elif not platforms.is_x86():
        value = b.intrinsic(name, x, y)
    else:
        value = _least(b, x, y) if is_min else negate(b, _least(b, negate(b, x), negate(b, y)))
    if value.known is None:
        value.unsigned |= (any if name == "maximum" else all)((x.unsigned, y.unsigned))
    return value


def _least(b: Builder, x: Value, y: Value) -> Value:
    """x86's minimum is its second operand at a NaN or a tie. Both ways round give every bit."""
    whole, ways = np.dtype(f"u{x.dtype.itemsize}"), ((x, y), (y, x))
    bits = [b.cast("bitcast", b.select(compare("lt", b, *way), *way), whole) for way in ways]
    return b.cast("bitcast", b.binary("or", bits[0], bits[1]), x.dtype)


maximum, minimum = partial(_extreme, "maximum"), partial(_extreme, "minimum")


def _divide(name: str, b: Builder, x: Value, y: Value) -> Value:
    if x.dtype.kind == "f":
        if name == "rem":
            return _library("fmod", b, x, y)
        value = b.binary("fdiv", x, y)
        value.unsigned |= x.unsigned and y.unsigned
        return value
    # The processor would trap on these two; XLA defines them.
    number, signed = partial(constant, dtype=x.dtype), x.dtype.kind == "i"
    by_zero = compare("eq", b, y, number(0))
    trap = by_zero
    if signed:
        lowest = compare("eq", b, x, number(np.iinfo(x.dtype).min))
        trap = either(b, by_zero, both(b, lowest, compare("eq", b, y, number(-1))))
    result = b.binary(("s" if signed else "u") + name, x, b.select(trap, number(1), y))
    return b.select(by_zero, number(-1) if name == "div" else x, result)


divide = partial(_divide, "div")


def negate(b: Builder, x: Value) -> Value:
    if x.dtype.kind == "f":
        return b.pure(f"fneg {b.typed(x)}", x.dtype, x.varies, x.fixed)
    return sub(b, constant(0, x.dtype), x)


def absolute(b: Builder, x: Value) -> Value:
    if x.dtype.kind != "f":
        return b.select(compare("lt", b, x, constant(0, x.dtype)), negate(b, x), x)
    value = b.intrinsic("fabs", x)
    value.unsigned = True
    return value


def _sign(b: Builder, x: Value) -> Value:
    zero, one, minus_one = (constant(number, x.dtype) for number in (0, 1, -1))
    rest = b.select(compare("lt", b, x, zero), minus_one, x)
    return b.select(compare("gt", b, x, zero), one, rest)


def convert(b: Builder, x: Value, dtype: np.dtype) -> Value:
    old, new = x.dtype, np.dtype(dtype)
    if old == new:
        return x
    if new == BOOL:
        return compare("ne", b, x, constant(0, old))
    if x.known is not None and old.kind != "f":
        return constant(x.known, new)
    if old.kind == "f" and new.kind == "f":
        return b.cast("fpext" if new.itemsize > old.itemsize else "fptrunc", x, new)
    if old.kind == "f":
        # A plain conversion is undefined out of range; this one saturates, and NaN gives 0.
        suffixes = f"{b.suffix(new, x.varies)}.{b.suffix(old, x.varies)}"
        return b.call(f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat.{suffixes}", new, x)
    if new.kind == "f":
        return b.cast("sitofp" if old.kind == "i" else "uitofp", x, new)
    if old == BOOL or new.itemsize > old.itemsize:
        return b.cast("sext" if old.kind == "i" else "zext", x, new)
    return b.cast("trunc" if new.itemsize < old.itemsize else "bitcast", x, new)


def _shift(opcode: str, b: Builder, x: Value, y: Value) -> Value:
    top = constant(8 * x.dtype.itemsize - 1, x.dtype)
    fits = b.binary("icmp ule", y, top, BOOL)
    shifted = b.binary(opcode, x, b.select(fits, y, top))
    return shifted if opcode == "ashr" else b.select(fits, shifted, constant(0, x.dtype))


def _integer_power(b: Builder, x: Value, y: int) -> Value:
    one, factors, left = constant(1, x.dtype), [], abs(y)
    while left:
        factors += [x] * (left % 2)
        left //= 2
        x = mul(b, x, x) if left else x
    power = reduce(partial(mul, b), factors, one)
    return divide(b, one, power) if y < 0 else power


def _power(b: Builder, x: Value, y: Value) -> Value:
    y = convert(b, y, x.dtype)
    if y.known in (0, 1, 2, -1):
        return _integer_power(b, x, int(y.known))
    return _library("pow", b, x, y)


def _library(name: str, b: Builder, *args: Value) -> Value:
    """By a name that LLVM does not know, or it might compute the function its own way."""
    dtype = args[0].dtype
    name += "f" * (dtype.itemsize == 4)
    if not any(arg.varies for arg in args):
        return b.call(f"math.{name}", dtype, *args)
    if dtype.itemsize == 8 and (vector := platforms.vector_function(name, len(args), b.width)):
        return b.call(f"vector.{vector}", dtype, *args)
    if dtype.itemsize == 8 and b.width in (8, 16) and platforms.vector_function(name, len(args), 4):
        halves = list(zip(*map(b.halves, args), strict=True))
        with b.vectors_of(b.width // 2):
            low, high = (_library(name, b, *own) for own in halves)
            return b.joined(low, high)
    each = ([b.lane(arg, lane) for arg in args] for lane in range(b.width))
    return b.from_lanes([b.call(f"math.{name}", dtype, *own) for own in each])


def _total_order(name: str, b: Builder, x: Value, y: Value) -> Value:
    """A comparison in which -NaN < -inf < -0 < 0 < inf < NaN."""

    def rank(value: Value) -> Value:
        whole = np.dtype(f"i{value.dtype.itemsize}")
        bits = b.cast("bitcast", value, whole)
        flipped = differ(b, bits, constant(np.iinfo(whole).max, whole))
        return b.select(compare("lt", b, bits, constant(0, whole)), flipped, bits)

    return compare(name, b, *((rank(x), rank(y)) if x.dtype.kind == "f" else (x, y)))


def _select(b: Builder, which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return b.select(which, cases[-1], cases[0])
    chosen = cases[0]
    for i, case in enumerate(cases[1:], start=1):
        chosen = b.select(compare("ge", b, which, constant(i, which.dtype)), case, chosen)
    return chosen


def _fused(b: Builder, *args: Value) -> Value:
    return b.intrinsic("fma", *args) if platforms.can_fuse() else _library("fma", b, *args)


def _one(x: Value) -> Value:
    return constant(1, x.dtype)


def _logistic(b: Builder, x: Value) -> Value:
    return divide(b, _one(x), add(b, _one(x), _library("exp", b, negate(b, x))))


# Each rule takes the builder, one value of each operand, and then the parameters named in PARAMS.
RULES: dict[str, Callable[..., Value]] = {
    "abs": absolute,
    "add": add,
    "add_any": add,
    "and": both,
    "bitcast_convert_type": lambda b, x, dtype: b.cast("bitcast", x, np.dtype(dtype)),
    "ceil": lambda b, x: b.intrinsic("ceil", x),
    "clamp": lambda b, low, x, high: minimum(b, maximum(b, x, low), high),
    "convert_element_type": convert,
    "div": divide,
    "floor": lambda b, x: b.intrinsic("floor", x),
    "fmuladd": _fused,
    "integer_pow": _integer_power,
    "is_finite": lambda b, x: compare("lt", b, absolute(b, x), constant(np.inf, x.dtype)),
    "le_to": partial(_total_order, "le"),
    "logistic": _logistic,
    "lt_to": partial(_total_order, "lt"),
    "max": maximum,
    "min": minimum,
    "mul": mul,
    "neg": negate,
    "not": invert,
    "one_minus_square": lambda b, x: mul(b, add(b, _one(x), x), sub(b, _one(x), x)),
    "or": either,
    "rem": partial(_divide, "rem"),
    "round": lambda b, x, method: b.intrinsic("roundeven" if method else "round", x),
    "rsqrt": lambda b, x: divide(b, _one(x), b.intrinsic("sqrt", x)),
    "select_n": _select,
    "shift_left": partial(_shift, "shl"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "shift_right_logical": partial(_shift, "lshr"),
    "sign": _sign,
    "sqrt": lambda b, x: b.intrinsic("sqrt", x),
    "square": lambda b, x: mul(b, x, x),
    "sub": sub,
    "xor": differ,
    **{name: partial(compare, name) for name in _COMPARISONS},
    **{name: partial(_library, name) for name in _LIBRARY},
    "pow": _power,
}
PARAMS = {
    "bitcast_convert_type": "new_dtype",
    "convert_element_type": "new_dtype",
    "integer_pow": "y",
    "round": "rounding_method",
}
