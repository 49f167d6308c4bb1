"""The arithmetic in a .m file has MATLAB's meaning, and other code is refused."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_switching.adapters.files.matpower.matlab import read_m
from pp_switching.errors import InputError


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("arithmetic") / "case.m"

    def fields(code):
        path.write_text(f"function mpc = case\nmpc.t = [1 2 3; 4 5 6]; a = 2;\n{code}")
        return read_m(path)

    return fields


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-2^2", [[-4]]),
        ("2^3^2", [[64]]),
        ("2^-1*4", [[2]]),
        ("8/2/2 - 1 - -3", [[4]]),
        ("1/2^2*3", [[0.75]]),
        ("1d2 + 1.e1 + .5E+0", [[110.5]]),
        ("sin(acos(0.6))", [[0.8]]),
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2, 1-2, 1- 2]", [[-1, -1, -1]]),
        ("[a -a +1 (3) (a -1)]", [[2, -2, 1, 3, 1]]),
        ("[a (1) a * -a a ^2]", [[2, 1, -4, 4]]),
        ("[-Inf 6/a ...\n -1; pi 0 0]", [[-math.inf, 3, -1], [math.pi, 0, 0]]),
        ("12./mpc.t(1, :).^2", [[12, 3, 4 / 3]]),
        ("mpc.t([2 1], [a+1, 1]) * a", [[12, 8], [6, 2]]),
        ("[mpc.t(2,1) 7]", [[4, 7]]),
    ],
)
def test_values(run, expression, expected):
    np.testing.assert_allclose(run(f"mpc.x = {expression};")["x"], expected, strict=False)


def combined(operands):
    return st.one_of(
        st.tuples(operands, st.sampled_from(["+", "-", "*", " - ", " * "]), operands).map("".join),
        st.tuples(operands, st.sampled_from(["({})", "-{}", "({}/4)", "(({})^2)", "(-({})^2)"])).map(
            lambda pair: pair[1].format(pair[0])
        ),
    )


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.recursive(st.sampled_from(["a", "3", "0.5", "7e-1"]), combined, max_leaves=8))
def test_precedence_is_pythons_where_the_languages_agree(run, expression):
    expected = eval(expression.replace("^", "**"), {"a": 2.0})
    assert run(f"mpc.x = {expression};")["x"].item() == pytest.approx(expected)


def test_ohms_and_kilowatts_are_converted(run):
    fields = run(
        """mpc.baseMVA = 5;
        mpc.bus = [1 3 800 600 0 0 1 1 0 20];
        mpc.branch = [1 2 8 16 0 0 0 0 0 0 1 -30 30];
        [~, ~, ~, ~, I, TYPE, P, Q, G, B, AREA, VM, ...
            VA, KV] = idx_bus;
        [F, T, R, X, B, RA, RB, RC, TAP, SHIFT, ON, PF, QF, PT, QT, SF, ST, LOW, HIGH] = idx_brch();
        volts = mpc.bus(1, KV) * 1e3;
        mpc.branch(:, [R X]) = mpc.branch(:, [R X]) / (volts^2 / (mpc.baseMVA * 1e6));
        mpc.bus(:, [P, Q]) = mpc.bus(:, [P, Q]) / 1e3;
        mpc.branch(1, HIGH) = 15"""
    )
    assert fields["bus"][0, 2:4].tolist() == [0.8, 0.6]
    assert fields["branch"][0, [2, 3, 11, 12]].tolist() == [0.1, 0.2, -30, 15]


def test_an_assignment_copies(run):
    fields = run("old = mpc.t; mpc.t(:, [1 2]) = mpc.t(:, [2 1]); mpc.old = old;")
    assert fields["t"].tolist() == [[2, 1, 3], [5, 4, 6]]
    assert fields["old"].tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("if a\nmpc.t = 1;\nend", "is code"),
        ("for k = 1:2, mpc.t(k, 1) = 0; end", "is code"),
        ("mpc = scale_load(2, mpc);", "is code"),
        ("mpc.t(1, :) = [];", "is code"),
        ("mpc.t(1:2, 1) = 0;", "is code"),
        ("mpc.t(2) = 0;", "is code"),
        ("mpc.t(mpc.t(:, 1) > 1, 1) = 0;", "is code"),
        ("mpc.t(:, PD) = 0;", "is code"),
        ("mpc.t = mpc.t * mpc.t;", "is code"),
        ("mpc.t = 1 / mpc.t;", "is code"),
        ("mpc.t = mpc.t ^ 2;", "is code"),
        ("mpc.t = 2^-3^2;", "is code"),
        ("mpc.t = 2i;", "is code"),
        ("mpc.t = " + "(" * 5000, "is code"),
        ("mpc.t = [1:3];", "'1:3' in t is no number"),
        ("mpc.t = sqrt(-1);", "no real number"),
        ("mpc.t(3, 1) = 0;", "has no row 3"),
        ("mpc.t(1, 1.5) = 0;", "has no column 1.5"),
        ("mpc.t(:, :) = [1 2 3];", "do not fit"),
        ("a = [a a]; " * 40, "far more numbers"),
        (f"a = [{'1;' * 5000}]; " + "a = a * 2; " * 5000, "far more numbers"),
        (f"mpc.gencost = [{'1 ' * 5000}{';1' * 5000}];", "far more numbers"),
    ],
    ids=lambda text: text[:30],
)
def test_the_rest_is_refused_with_its_line(run, code, message):
    with pytest.raises(InputError, match=f"line 3: .*{message}"):
        run(code)
