"""Numbers, and linear combinations of symbols such as kets and Pauli strings, by recursive descent.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed | factor}
signed  = {"+" | "-"} factor
factor  = number | constant | symbol | function "(" sum ")" | "(" sum ")"
"""

import cmath
import math
import re
from collections.abc import Callable, Mapping

from jaxtomo.limits import MAX_NESTING, MAX_TERMS
from jaxtomo.notation.tokens import Token, Tokens, quoted, suggestion

Combination = dict[str, complex]
"""The coefficient of each symbol. A plain number is the coefficient of ``NUMBER``."""
NUMBER = ""

_CONSTANTS = {"pi": math.pi, "π": math.pi, "deg": math.pi / 180, "°": math.pi / 180, "i": 1j, "j": 1j}
_DECIMAL = re.compile(r"[+-]?\s*\d*\.(\d{3,9})")
_FUNCTIONS = {"exp": cmath.exp, "sqrt": cmath.sqrt, "cos": cmath.cos, "sin": cmath.sin}


class Arithmetic:
    """Reads expressions from ``tokens``. ``symbol`` gives the label of a token that is a symbol, else None."""

    def __init__(
        self,
        tokens: Tokens,
        symbol: Callable[[Token], str | None] = lambda token: None,
        variables: Mapping[str, float] | None = None,
    ) -> None:
        self._tokens = tokens
        self._symbol = symbol
        self._constants = {**_CONSTANTS, **(variables or {})}
        self._depth = 0

    def angle(self) -> float:
        start = self._tokens.next
        value = self._number(self.sum(), start)
        if abs(value.imag) > 1e-12:
            raise self._tokens.error("an angle must be real", at=start)
        return value.real + 0.0

    def pulse_angle(self) -> float:
        """As ``angle``. A bare decimal that rounds a simple fraction of π, such as 1.5708, is made exact."""
        first = self._tokens.next
        value = self.angle()
        written = self._tokens.text[first.position : self._tokens.next.position].strip()
        digits = _DECIMAL.fullmatch(written)
        if digits is None:
            return value
        decimals = len(digits[1])
        # With only three decimals, an arbitrary angle would too often match a multiple of π/24.
        step = math.pi / (4 if decimals == 3 else 24)
        nearest = round(value / step) * step
        return nearest if nearest and abs(value - nearest) <= 0.5 * 10**-decimals else value

    def number(self) -> complex:
        start = self._tokens.next
        return self._number(self.sum(), start)

    def sum(self) -> Combination:
        start = self._tokens.next
        total = self._product()
        while self._tokens.next.text in ("+", "-"):
            for label, value in self._product().items():
                total[label] = total.get(label, 0) + value
            if len(total) > MAX_TERMS:
                raise self._tokens.error(f"there are more than {MAX_TERMS} terms", "Give an array instead.")
        if not all(abs(value.real) < 1e100 and abs(value.imag) < 1e100 for value in total.values()):
            raise self._tokens.error("the number is too large", "Use a smaller one.", start)
        return total

    def _product(self) -> Combination:
        tokens = self._tokens
        result = self._signed()
        while True:
            token = tokens.next
            if tokens.accept("*"):
                result = self._multiply(result, self._signed(), token)
            elif tokens.accept("/"):
                divisor = self._number(self._signed(), token)
                if divisor == 0:
                    raise tokens.error("division by zero", at=token)
                if tokens.next.text in self._constants:
                    raise tokens.error(
                        f"{quoted(tokens.next.text)} could be above or below the '/'", "Add parentheses or a '*'."
                    )
                result = {label: value / divisor for label, value in result.items()}
            elif token.kind in ("name", "ket") or token.text == "(":
                result = self._multiply(result, self._factor(), token)
            else:
                return result

    def _signed(self) -> Combination:
        negative = False
        while self._tokens.next.text in ("+", "-"):
            negative ^= self._tokens.take().text == "-"
        factor = self._factor()
        # 0 - x keeps the imaginary part at +0, on the side of the branch cut where sqrt(-1) is i.
        return {label: 0 - value for label, value in factor.items()} if negative else factor

    def _factor(self) -> Combination:
        tokens = self._tokens
        token = tokens.next
        if token.text == "(":
            return self._parenthesised()
        if token.kind not in ("number", "name", "ket"):
            raise tokens.unexpected("a value")
        tokens.take()
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                raise tokens.error("the number is too large", "Use a smaller one.", token)
            return {NUMBER: complex(float(token.text))}
        if token.text in self._constants:
            return {NUMBER: complex(self._constants[token.text])}
        if token.text in _FUNCTIONS:
            argument = self._number(self._parenthesised(), token)
            try:
                return {NUMBER: _FUNCTIONS[token.text](argument)}
            except OverflowError:
                raise tokens.error("the number is too large", "Use a smaller one.", token) from None
        label = self._symbol(token)
        if label is None:
            remedy = suggestion(token.text, [*self._constants, *_FUNCTIONS], cutoff=0.75)
            raise tokens.error(f"{quoted(token.text)} has no meaning here", remedy, token)
        return {label: 1 + 0j}

    def _parenthesised(self) -> Combination:
        if self._depth == MAX_NESTING:
            raise self._tokens.error(f"parentheses nest more than {MAX_NESTING} deep", "Simplify the expression.")
        self._tokens.expect("(")
        self._depth += 1
        inside = self.sum()
        self._depth -= 1
        self._tokens.expect(")")
        return inside

    def _multiply(self, left: Combination, right: Combination, at: Token) -> Combination:
        if set(left) != {NUMBER}:
            left, right = right, left
        if set(left) != {NUMBER}:
            raise self._tokens.error(
                "kets and Pauli strings can only be multiplied by numbers", "Write all qubits in each term.", at
            )
        return {label: left[NUMBER] * value for label, value in right.items()}

    def _number(self, combination: Combination, at: Token) -> complex:
        if set(combination) != {NUMBER}:
            raise self._tokens.error("a plain number is needed here", at=at)
        return combination[NUMBER]


def parse_complex(value: object) -> complex:
    """A number, or text such as ``0.5 - 0.2i``."""
    tokens = Tokens(str(value), "0.5 - 0.2i or 2 exp(i pi/4)")
    number = Arithmetic(tokens).number()
    tokens.finish()
    return number


def parse_angle(text: str) -> float:
    """An angle in radians, from text such as ``-3pi/4`` or ``90deg``."""
    tokens = Tokens(text, "1.57, -3pi/4 or 90deg")
    angle = Arithmetic(tokens).angle()
    tokens.finish()
    return angle
