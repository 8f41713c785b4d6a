"""The parser, and the goal as a function of its parts, against Python's own arithmetic."""

import random

import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.api.minimize import options_from
from mads_tgp_jax.engine.opening import open_study
from mads_tgp_jax.problem.expressions import LengthError, parse, tree_of

VALUES = {"a": np.array([0.7]), "yield": np.array([-1.3]), "v": np.array([0.5, 2.0, -3.0])}


def any_expression(rng, depth):
    """Its text without needless brackets, and the same in Python."""
    if not depth or rng.random() < 0.15:
        name = rng.choice([*VALUES, "'a'", "v[-1]", "2", "1.5e-1", "0.5"])
        python = {"'a'": "V['a']", "v[-1]": "V['v'][-1:]"}.get(name)
        return name, python or (
            f"V[{name!r}]" if name in VALUES else f"np.array([{name}]) .astype(float)"
        )
    (left, one), (right, two) = (any_expression(rng, depth - 1) for _ in range(2))
    form = rng.choice(
        ["{} + {}", "{}-{}", "{} * {}", "{} / {}", "({}) ** 2", "-{}", "({})", "f", "r"]
    )
    if form == "f":
        name = rng.choice(["abs", "abs", "sqrt", "exp", "log", "log10"])
        return f"{name}({left})", f"np.{name}({one})"
    if form == "r":
        name = rng.choice(["max", "min", "sum", "mean"])
        return f"{name}({left}, {right})", f"np.r_[{one}, {two}].{name}(keepdims=True)"
    return form.format(left, right), form.format(one, two)


def test_any_expression_has_pythons_value():
    rng = random.Random(0)
    for _ in range(500):
        text, python = any_expression(rng, 4)
        try:
            with np.errstate(divide="raise", invalid="ignore", over="ignore"):
                expected = eval(python, {"np": np, "V": VALUES})
        except FloatingPointError:
            continue
        if not np.isnan(expected).any():
            assert parse(text).at(VALUES) == pytest.approx(expected), text


@pytest.mark.parametrize(
    ("text", "value"),
    [("-a**2", -0.49), ("2**-1**2", 0.5), ("2**3**2", 512), ("8/4/2", 1), ("a^2 − 1", -0.51)],
)
def test_precedence(text, value):
    assert parse(text).at(VALUES) == pytest.approx([value])


def test_any_text_is_read_or_refused():
    rng, words = random.Random(1), [*"av+-*/()[],'\" 1.²é\n", "**", "max(", "log(", "1e", "__x__"]
    texts = ["".join(rng.choices(words, k=rng.randrange(9))) for _ in range(5000)]
    for text in [
        *texts,
        "(" * 399,
        "-" * 390 + "a",
        "a+" * 10**4 + "a",
        "abs(" * 130 + "a" + ")" * 130,
    ]:
        tree = tree_of(text)
        try:
            assert tree.at(dict.fromkeys(tree.names, VALUES["v"])).ndim == 1
        except LengthError:
            assert "[" in text


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("max(stress", 10),
        ("lift / ", 7),
        ("lift // drag", 6),
        ("2 * sqr(a)", 4),
        ("v(out) - v(in)", 0),
        ("flow rate * 2", 5),
        ("log(a, b)", 5),
        ("a + v[0.5]", 6),
        ("a + __import__('os')", 4),
    ],
)
def test_a_mistake_is_marked_before_any_evaluation(text, place):
    for goal in ({"objectives": text}, {"objectives": "f", "constraints": [f"{text} <= 1"]}):
        with pytest.raises(ValueError, match="in an expression") as caught:
            mt.minimize(pytest.fail, bounds={"a": (0, 1)}, **goal)
        line, mark = str(caught.value).split("\n")[1:3]
        assert (line.strip(), mark.index("^") - 4) == (text.strip(), min(place, len(line) - 4))


def simulate(p):
    a, b = p["a"], p["b"]
    return {"r": [a - 1, b * a, np.sin(3 * b)], "s": a * a - b, "t": np.cos(a + b) + 0.5}


@pytest.mark.parametrize(
    ("objective", "limit", "shape", "residuals"),
    [
        ({"sum(r**2) / 2": "min"}, "abs(r) <= 1", (1, 1), 3),
        ({"sqrt(mean(r**2) + 3 * (s - a)**2)": "min"}, "max(r, s) / t <= 1", (1, 1), 4),
        ({"max(abs(r))": "min"}, "-2 * min(r) + max(s, t) >= -1", (1, 6), 0),
        ({"min(r) - a": "max"}, "s * t == b", (1, 3), 0),
        ({"mean(abs(r))": "min"}, "0 <= r[1] <= 2", (3, 2), 0),
        ({"max(r)": "max"}, "a + b <= 9", (1, 1), 0),
        ({"a + 2 * b": "min"}, "s >= 0", (1, 1), 0),
    ],
)
def test_the_composition_gives_what_the_search_is_told(objective, limit, shape, residuals):
    bounds, points = {"a": (-2, 2), "b": mt.Real(0.1, 3, log=True)}, np.random.default_rng(0)
    points = [{"a": a - 1.5, "b": b} for a, b in points.uniform(0.1, 3, (20, 2))]
    goal = {"objectives": objective, "constraints": [limit], "constraint_tolerance": 0.01}
    known = (points, list(map(simulate, points)))
    study = open_study(options_from({"bounds": bounds, "known": known} | goal))
    told, composition = study.mads.state.cache.evaluations, study.ledger.composition
    u, parts, f, c = (
        np.array([getattr(e, n) for e in told]) for n in ("x", "parts", "objectives", "c")
    )
    assert np.hstack(composition(u, np.array([parts] * 2))[0]) == pytest.approx(np.hstack([f, f]))
    assert composition(u, parts)[1] == pytest.approx(c)
    pieces = composition.pieces(u, parts)
    assert pieces.objectives[0].shape[1:] == shape
    assert pieces.objectives[0].max(-1).sum(-1) == pytest.approx(f[:, 0])
    assert np.transpose([side.max(-1) for side in pieces.constraints]) == pytest.approx(c)
    assert composition.known == ("a + 2 * b" in objective,)
    if not residuals:
        assert pieces.residuals == [None]
        return
    assert pieces.residuals[0].shape == (20, residuals)
    assert ((pieces.residuals[0] ** 2).sum(-1).argsort() == f[:, 0].argsort()).all()
