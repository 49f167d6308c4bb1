"""The values in a .m file: text, matrices, and arithmetic on them with MATLAB's precedence."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from pp_switching.core.grid import Floats, Ints

CONTINUED = "\x0c"  # stands for a line end after "...": white space that still counts as a line
STRING = r"""'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
NAME = re.compile(r"[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+")
SAVE_AGAIN = "To turn code into plain tables, run savecase('plain.m', loadcase('yourcase')) in MATPOWER."

_SPACE = re.compile(r"[^\S\n]*+")
_TEXT = re.compile(STRING)
_CELLS = re.compile(rf"(?>{STRING})|[{{}}=]")
_NUMBER = re.compile(r"(?:\d++(?:\.(?![*/^])\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?(?!\w)")
_SIGN = re.compile(r"[-+]")
_TIMES = re.compile(r"\.?[*/]")
_POWER = re.compile(r"\.?\^")
_PLAIN_ROW = re.compile(r"[-+.\deE,\t \x0c]*+(?=[;\n\]])")
_ROW = re.compile(r"[^;\n\[\]]*+")
_CELL = re.compile(r"[^\s,;\[\]]{0,40}")
_EMPTY_CELL = re.compile(r",\s*+,")
_DECIMAL_COMMA = re.compile(r"\d,\d")
_SPACE_BETWEEN_NUMBERS = re.compile(r"[\d.]\s+[-+.\d]")

_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1, "false": 0}
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_NUMBERS_PER_CHARACTER = 50  # keeps time and memory linear in the file's size; real cases need under 1


class StatementError(Exception):
    """What is wrong at the evaluator's position, and the remedy."""


class CodeError(Exception):
    """The text goes beyond what is evaluated."""


def is_matrix(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == float and value.ndim == 2


class Evaluator:
    """Moves through code that has no comments. Every number is a matrix, and a struct is a dict."""

    def __init__(self, code: str) -> None:
        self.code, self.position = code, 0
        self.variables: dict[str, Any] = {}
        self.used: set[str] = set()
        self.target = ""  # what the current statement assigns to
        self._allowance = 10**6 + _NUMBERS_PER_CHARACTER * len(code)

    @property
    def _table(self) -> str:
        return self.target.rpartition(".")[2]

    def take(self, token: str | re.Pattern[str]) -> str:
        """Pass white space, and the token if it comes next."""
        self.position = self._end(_SPACE)
        if isinstance(token, str):
            found = token if self.code.startswith(token, self.position) else ""
        else:
            found = self.code[self.position : self._end(token)]
        self.position += len(found)
        return found

    def expect(self, token: str) -> None:
        if not self.take(token):
            raise CodeError

    def _end(self, pattern: re.Pattern[str]) -> int:
        match = pattern.match(self.code, self.position)
        return match.end() if match else self.position

    def count(self, numbers: int) -> None:
        self._allowance -= numbers
        if self._allowance < 0:
            raise StatementError(
                f"the statements up to here compute far more numbers than the file holds. {SAVE_AGAIN}"
            )

    def value(self) -> Any:
        """The right side of an assignment. It shares no memory with a variable."""
        if text := self.take(_TEXT):
            return text[1:-1]
        if self.take("{"):
            return self._cells()
        value = self._sum()
        self.count(value.size)
        return value.copy()

    def _cells(self) -> list[str]:
        """A cell array holds names, which are not needed, so its text is kept in one piece."""
        depth, start = 1, self.position
        for mark in _CELLS.finditer(self.code, start):
            depth += (mark[0] == "{") - (mark[0] == "}")
            if mark[0] == "=":
                break
            if not depth:
                self.position = mark.end()
                return self.code[start : mark.start()].split(maxsplit=0)
        raise StatementError(
            f"{self.target} has no closing }}. Add it, or fetch the file again if it is cut short."
        )

    def _sum(self, in_row: bool = False) -> Floats:
        value = self._product(in_row)
        while not (in_row and self._sign_starts_cell()) and (operator := self.take(_SIGN)):
            value = self._apply(operator, value, self._product(in_row))
        return value

    def _sign_starts_cell(self) -> bool:
        """[1 -2] has two cells, where [1 - 2] and [1-2] have one."""
        at = self._end(_SPACE)
        return self.code[at - 1].isspace() and not self.code[at + 1 : at + 2].isspace()

    def _product(self, in_row: bool) -> Floats:
        value = self._signed(self._power, in_row)
        while operator := self.take(_TIMES):
            value = self._apply(operator, value, self._signed(self._power, in_row))
        return value

    def _signed(self, operand: Callable[[bool], Floats], in_row: bool) -> Floats:
        if sign := self.take(_SIGN):
            return self._apply("*", np.array([[float(sign + "1")]]), self._signed(operand, in_row))
        return operand(in_row)

    def _power(self, in_row: bool) -> Floats:
        """Powers go from left to right, and before a sign: -2^3^2 is -64."""
        value, was_signed = self._operand(in_row), False
        while operator := self.take(_POWER):
            if was_signed:
                raise CodeError  # MATLAB and Octave group 2^-3^2 differently
            was_signed = bool(_SIGN.match(self.code, self._end(_SPACE)))
            value = self._apply(operator, value, self._signed(self._operand, in_row))
        return value

    def _apply(self, operator: str, left: Floats, right: Floats) -> Floats:
        has_scalar = 1 in (left.size, right.size)
        # With no dot, these are operations of linear algebra unless a scalar takes part.
        by_element = {"*": has_scalar, "/": right.size == 1, "^": left.size == right.size == 1}
        if not by_element.get(operator, True) or not (has_scalar or left.shape == right.shape):
            raise CodeError
        return self._real(_OPERATORS[operator[-1]], left, right)

    def _real(self, function: Callable[..., Floats], *operands: Floats) -> Floats:
        self.count(max(operand.size for operand in operands))
        try:
            with np.errstate(all="ignore", invalid="raise"):
                return function(*operands)
        except FloatingPointError:
            raise StatementError(
                f"the arithmetic for {self.target} gives no real number. Correct it."
            ) from None

    def _operand(self, in_row: bool) -> Floats:
        if number := self.take(_NUMBER):
            return np.array([[float(number.lower().replace("d", "e"))]])
        if self.take("["):
            return self._matrix()
        if self.take("("):
            return self._in_parentheses()
        if not (name := self.take(NAME)):
            raise CodeError
        # In a row, [a (1)] has two cells.
        is_called = not (in_row and self._end(_SPACE) > self.position) and self.take("(")
        if name.partition(".")[0] in self.variables:
            matrix = self.matrix_named(name)
            return matrix[self.subscripts(name, matrix)] if is_called else matrix
        if name in _FUNCTIONS and is_called:
            return self._real(_FUNCTIONS[name], self._in_parentheses())
        if name in _CONSTANTS and not is_called:
            return np.array([[_CONSTANTS[name]]], dtype=float)
        raise CodeError

    def _in_parentheses(self) -> Floats:
        value = self._sum()
        self.expect(")")
        return value

    def matrix_named(self, name: str) -> Floats:
        value: Any = self.variables
        for part in name.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        if not is_matrix(value):
            raise CodeError
        self.used.add(name)
        return value

    def subscripts(self, name: str, matrix: Floats) -> tuple[Ints, ...]:
        """What follows the parenthesis in ``name(rows, columns)``, as an index."""
        chosen = []
        for size, what, closer in zip(matrix.shape, ("row", "column"), ",)", strict=True):
            numbers = np.arange(1.0, size + 1) if self.take(":") else self._sum().ravel(order="F")
            self.expect(closer)
            self.count(len(numbers))
            if len(bad := numbers[(numbers < 1) | (numbers > size) | (numbers != np.floor(numbers))]):
                raise StatementError(
                    f"{name} has no {what} {bad[0]:g}, as it has {size} {what}s. Correct the index."
                )
            chosen.append(numbers.astype(int) - 1)
        self.count(len(chosen[0]) * len(chosen[1]))
        return np.ix_(*chosen)

    def _matrix(self) -> Floats:
        opening, rows, starts = self.position, [], []
        while True:
            start = self.position
            if row := self._row(opening):
                rows.append(row)
                starts.append(start)
            self.position += 1
            if self.code[self.position - 1] == "]":
                break
        widths = np.array([len(row) for row in rows], dtype=int)
        if len(set(widths)) > 1:
            if self._table != "gencost":
                usual = np.bincount(widths).argmax()
                odd = int((widths != usual).argmax())
                self.position = starts[odd]
                raise StatementError(
                    f"this row of {self._table} has {widths[odd]} numbers where others have {usual}. "
                    "Give every row the same columns."
                )
            # Each row of costs states its own length, so it need not be padded.
            widest = int(widths.max())
            self.count(widest * len(rows))
            rows = [row + [np.nan] * (widest - len(row)) for row in rows]
        return np.array(rows) if rows else np.zeros((0, 0))

    def _row(self, opening: int) -> list[float]:
        """The numbers up to the mark that ends the row."""
        plain = _PLAIN_ROW.match(self.code, self.position)
        text = self.code[self.position : plain.end() if plain else self._end(_ROW)]
        if "," in text:
            self._check_commas(text)
        if plain:
            try:
                row = [float(cell) for cell in text.replace(",", " ").split()]
            except ValueError:
                pass  # it may be arithmetic, such as 1-2
            else:
                self.position = plain.end()
                return row
        row = []
        while True:
            if self.take(","):
                continue
            start = self.position
            if self.code.startswith((";", "\n", "]"), start):
                return row
            try:
                row += self._cell()
            except CodeError:
                raise self._no_number(opening, start) from None

    def _check_commas(self, row: str) -> None:
        if _EMPTY_CELL.search(row):
            raise StatementError(f"{self._table} has no number between two commas. Fill it in.")
        if "(" not in row and _DECIMAL_COMMA.search(row) and _SPACE_BETWEEN_NUMBERS.search(row):
            raise StatementError(f"{self._table} seems to have decimal commas. Use decimal points.")

    def _cell(self) -> list[float]:
        value = self._sum(in_row=True)
        is_apart = self.code[self.position - 1].isspace() or self.code.startswith(
            tuple(",;\n]"), self.position
        )
        if len(value) > 1 or not is_apart:
            raise CodeError
        self.count(value.size)
        return value.ravel().tolist()

    def _no_number(self, opening: int, start: int) -> StatementError:
        if "]" not in self.code[start:].partition("=")[0]:
            self.position = opening
            return StatementError(
                f"{self.target} has no closing ]. Add it, or fetch the file again if it is cut short."
            )
        self.position = start
        cell = self.code[start : self._end(_CELL)] or "["
        return StatementError(
            f"{cell!r} in {self._table} is no number. Write a number in its place, and put any remark "
            "after a % at the end of the row."
        )
