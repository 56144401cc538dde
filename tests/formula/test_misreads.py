"""Formulas that could be read in a way that nobody means: each gives the right value, or a message."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sarscore import SarscoreError, SarscoreWarning, Weights
from sarscore.data.prepare import prepare, prepare_new
from sarscore.formula.design import Design

pytestmark = pytest.mark.filterwarnings("error")
N = 12
WEIGHTS = Weights(np.roll(np.eye(N), 1, 1) + np.roll(np.eye(N), -1, 1))
T = pd.DataFrame(np.random.default_rng(0).uniform(1, 3, (N, 4)), columns=list("yabc"))
T = T.assign(g=list("uvw" * 4), k=[1, 2, 4, 6] * 3, flag=T.a > 2)
P, Q = (T.a > 2).astype(float), (T.b > 2).astype(float)


def build(formula, table=T, **options):
    return prepare(formula, table, [WEIGHTS], **options)


def rebuilt(fitted, table):
    design = Design.from_dict(json.loads(json.dumps(fitted.design.to_dict())))
    return prepare_new(design, table, [WEIGHTS])


@pytest.mark.parametrize(
    ("left", "name", "expected"),
    [
        ("log(b) - log(a)", "log(b) - log(a)", np.log(T.b / T.a)),
        ("a+b", "a + b", T.a + T.b),
        ("a - 1", "a - 1", T.a - 1),
        ("a/b", "a / b", T.a / T.b),
        ("a*a", "a * a", T.a**2),
        ("-a^2", "-a ** 2", -(T.a**2)),
        ("100*(b - a)/a", "100 * (b - a) / a", 100 * (T.b / T.a - 1)),
        ("(a)", "a", T.a),
        ("{a - b}", "a - b", T.a - T.b),
        ("a > 2", "a > 2", P),
        ("scale(a) - `b`", "scale(a) - `b`", (T.a - T.a.mean()) / T.a.std() - T.b),
    ],
)
def test_the_left_side_is_arithmetic(left, name, expected):
    dataset = build(f"{left} ~ c")
    assert dataset.response == name
    np.testing.assert_allclose(dataset.y, expected)
    np.testing.assert_allclose(rebuilt(dataset, T).y, expected)


def test_a_dot_leaves_out_all_that_the_response_uses():
    assert build("log(b) - log(a) ~ . - g - k - flag").names == ["Intercept", "y", "c"]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((a > 2) + (b > 2))", P + Q),
        ("I((a > 2) - (b > 2))", P - Q),
        ("I(-(a > 2))", -P),
        ("I((a > 2) * (b > 2) + flag + ~flag)", P * Q + 1),
        ("I(g.isin(['u']) + (g != 'w'))", [2, 1, 0] * 4),
        ("I(a.between(1, 3) + maximum(flag, b > 2))", 1 + np.maximum(P, Q)),
        ("np.add(a > 2, b > 2)", P + Q),
        ("exp(a > 2)", np.exp(P)),
        ("center(a > 2)", P - P.mean()),
        ("I(~(k - 1))", T.k == 1),
        ("I(flag & k)", P),
        ("I((k & 2) > 0)", T.k.isin([2, 6])),
        ("I(1.5 < a < 2.5)", T.a.between(1.5, 2.5)),
        ("I(g in ['u', 'w'])", T.g != "v"),
        ("I(k == '2')", T.k == 2),
        ("I(k.isin(['2', '04']))", T.k.isin([2, 4])),
        ("I(flag == 'True')", P),
        ("I(g != 'u)')", np.ones(N)),
        ("maximum(a, b, c)", T[list("abc")].max(axis=1)),
        ("np.fmin(a, b, c, 1.5)", T[list("abc")].min(axis=1).clip(upper=1.5)),
        ("np.logical_or(a > 2, b > 2, c > 2)", (T[list("abc")] > 2).any(axis=1)),
        ("log(a, 10)", np.log10(T.a)),
        ("log(a, base=2)", np.log2(T.a)),
        ("c.a", T.a),
        ("scale(a, scale=FALSE)", T.a - T.a.mean()),
    ],
)
def test_values(term, expected):
    table = T.copy()
    dataset = build(f"y ~ 0 + {term}", table)
    np.testing.assert_allclose(dataset.X[:, 0], np.asarray(expected, float), rtol=1e-13, atol=1e-15)
    pd.testing.assert_frame_equal(table, T)


@pytest.mark.parametrize("term", ["factor(k)", "as.factor(k)", "i.k"])
def test_other_languages_categories(term):
    assert build(f"y ~ {term}*a").names == build("y ~ C(k)*a").names


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ a^2", "I(a**2)"),
        ("y ~ a + a**3", "I(a**3)"),
        ("y ~ log(a)^2", "I(log(a)**2)"),
        ("y ~ (a - 1)^2", "I((a - 1)**2)"),
        ("y ~ a*a", "I(a**2)"),
        ("y ~ b + c.a:c.a", "I(a**2)"),
        ("y ~ a##b", "a*b"),
        ("y ~ a + (1 | g)", "y ~ x | school"),
        ("y ~ ib2.k", "C(k, Treatment(2))"),
        ("y ~ L.a", "time="),
        ("y ~ i(k)", "C(x)"),
        ("y ~ ln(a)", "log(x)"),
        ("y ~ pmax(a, b)", "maximum(a, b)"),
        ("y ~ ifelse(a > 2, 1, 0)", "where("),
        ("y ~ as.numeric(flag)", "astype(float)"),
        ("y ~ I(a > 2 and b > 2)", "& for and"),
        ("y ~ I(a > 2 & flag)", "(a > 1) & (b > 2)"),
        ("y ~ I(flag | a > 2)", "(a > 1) & (b > 2)"),
        ("y ~ sqrt(a, b)", "more than its 1 argument"),
        ("y ~ clip(a, 1, 2, b)", "more than its 3 arguments"),
        ("y ~ np.power(a, 2, where=flag)", "more than its 2 arguments"),
        ("y ~ I(b * np.max(a, 0))", "maximum(a, b)"),
        ("y ~ I(b * a.min(0))", "minimum(a, b)"),
        ("y ~ C(g, k)", "C(a):C(b)"),
        ("y ~ log(2020)", "log(`2020`)"),
        ("2020 - 2010 ~ a", "backticks"),
        ("a:b ~ c", "cannot be read"),
    ],
)
def test_refusals_name_our_spelling(formula, advice):
    with pytest.raises(SarscoreError, match=re.escape(advice)):
        build(formula)


def test_signs_that_act_on_terms_warn_where_arithmetic_is_likelier():
    with pytest.warns(SarscoreWarning, match=re.escape("I(a / b)")):
        assert build("y ~ a/b").names == ["Intercept", "a", "a:b"]
    with pytest.warns(SarscoreWarning, match="no term b to remove"):
        assert build("y ~ a - b").names == ["Intercept", "a"]
    assert len(build("y ~ g/a - 1").names) == 6
    assert build("y ~ (a + b + c)^2 - a:b").names[-2:] == ["a:c", "b:c"]


def test_a_comparison_does_not_hide_an_undefined_value():
    with pytest.warns(SarscoreWarning, match="compared value is undefined"):
        build("y ~ I(log(a - 2) > -1)")


def check_names(first, second):
    """Two columns of any names are told apart, when fitted and after storing."""
    table = pd.DataFrame({"y": T.y, first: T.a, second: 10 * T.b})
    one, two = f"`{first}`", f"`{second}`"
    fitted = build(
        f"y ~ {one} + {two} + scale({one}) + scale({two}) + I(center({one}) * center({one}) + log({two}))",
        table,
    )

    def expected(a, b):
        za, zb = (a - T.a.mean()) / T.a.std(), (b - 10 * T.b.mean()) / (10 * T.b.std())
        return np.c_[np.ones(N), a, b, za, zb, (a - T.a.mean()) ** 2 + np.log(b)]

    assert fitted.names[1:3] == [first, second]
    np.testing.assert_allclose(fitted.X, expected(T.a, 10 * T.b))
    new = pd.DataFrame({first: T.c + 5, second: T.a})
    np.testing.assert_allclose(rebuilt(fitted, new).X, expected(T.c + 5, T.a))


@pytest.mark.parametrize(
    "names",
    [
        ("age <15", "age >15"),
        ("a b", "a_b"),
        ("1", "0"),
        ("yield", "None"),
        ("m²", "m2"),
        ("µ", "μ"),
        ("ｘ", "x"),
        ("log", "scale"),
        ("np", "I"),
        ("farmer's", 'the "x"'),
        ("rate (%", "a\\b"),
        ("a ~ b", "a | b"),
        (".", "a:b"),
        ("आय", "_quoted_0_"),
        ("__x", "_f0_"),
    ],
    ids=ascii,
)
def test_awkward_names(names):
    check_names(*names)


@given(
    st.lists(
        st.text("ab1_ .<>+-()[]{}'\"\\#%²é", min_size=1, max_size=4).filter(
            lambda name: name == name.strip()
        ),
        min_size=2,
        max_size=2,
        unique=True,
    )
)
def test_any_two_names(names):
    check_names(*names)


@pytest.mark.parametrize("name", ["yield", "m²", "µ", "2020pop", "pop.density", "C", "आय"], ids=ascii)
def test_names_that_need_no_backticks(name):
    dataset = build(f"y ~ {name} + scale({name}) + log({name}) + C(g)", T.rename(columns={"a": name}))
    np.testing.assert_allclose(dataset.X[:, 1:4], np.c_[T.a, (T.a - T.a.mean()) / T.a.std(), np.log(T.a)])


def test_a_column_named_like_a_term():
    table = T[["y", "a"]].assign(**{"1": T.b, "log(a)": T.c})
    dataset = build("y ~ .", table)
    assert dataset.terms == {"Intercept": [0], "a": [1], "1": [2], "log(a)": [3]}
    np.testing.assert_array_equal(dataset.X[:, 1:], T[list("abc")])
    with pytest.raises(SarscoreError, match="Two of the formula's terms"):
        build("y ~ log(a) + `log(a)`", table)


SPELLINGS = [
    [True, False],
    [1, 0],
    [1.0, 0.0],
    ["1", "0"],
    ["TRUE", "false"],
    pd.Categorical([1, 0]),
    pd.Categorical(["1", "0"]),
    pd.array([True, False], "boolean"),
]


@pytest.mark.parametrize("term", ["C(f)", "C(f, levels=[False, True])", "I(f == 1)", "I(1 - ~f)"])
def test_truth_values_in_any_spelling(term):
    tables = [T.assign(f=pd.Series(spelling).iloc[[0, 1, 1] * 4].array) for spelling in SPELLINGS]
    tables = tables[:5] if "~" in term else tables
    for fitted in (build(f"y ~ {term}", table) for table in tables[:2]):
        for table in tables:
            assert rebuilt(fitted, table).X[:, 1].tolist() == [1, 0, 0] * 4


@pytest.mark.parametrize(
    ("term", "fitted", "new"),
    [
        ("C(f)", ["01", "02"], 2),
        ("C(f)", ["1", "2", "x"], "2"),
        ("C(f)", [1.5, 2.0], 2),
        ("f", pd.Categorical([1, 2]), 2),
        ("C(f)", pd.to_datetime(["2020-01-01", "2021-01-01"]), "2021-01-01"),
        ("f", ["A", "B"], "Ｂ"),
    ],
)
def test_a_new_table_may_spell_a_level_otherwise(term, fitted, new):
    dataset = build(f"y ~ {term}", T.assign(f=pd.Series(fitted).iloc[np.arange(N) % len(fitted)].array))
    assert (dataset.X[1] == rebuilt(dataset, T.assign(f=new)).X).all()


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(("usual", "twin"), [("JR", "ＪＲ"), ("ガス", "ｶﾞｽ"), ("a b", "a\u3000b")], ids=ascii)
def test_levels_that_differ_only_in_width_are_one(usual, twin, dtype):
    table = T.assign(f=pd.Series([twin, "0th", usual] * 4, dtype=dtype))
    with pytest.warns(SarscoreWarning, match="differ only in width"):
        dataset = build("y ~ C(f) | f", table)
    assert (dataset.names, dataset.X[:, 0].tolist()) == ([f"C(f)[T.{usual}]"], [1, 0, 1] * 4)
    assert len(dataset.absorbed["f"].levels) == 2


def test_other_levels_keep_their_spelling():
    assert build("y ~ 0 + f", T.assign(f=["m2", "m²", "ＪＲ"] * 4)).names == ["f[m2]", "f[m²]", "f[ＪＲ]"]


def test_dummies_that_would_not_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr("sarscore.io.capacity.available_memory", lambda: 6 * 10**9)
    n = 100_000
    table = pd.DataFrame(
        {"y": 1.0, "g": np.arange(n) % 1000, "h": np.arange(n) % 501, "k": np.arange(n) % 499}
    )
    for terms in ("C(g)", "C(h) + C(k)"):
        with pytest.raises(SarscoreError, match=r'dummies for C.*needs about .* GB.*"\|"'):
            prepare(f"y ~ {terms}", table, [Weights(np.array([[0, 1, 2], [1, 0, 1]]), n=n)])
