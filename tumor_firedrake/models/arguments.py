"""Calling a user's term: which value each of its arguments stands for.

A name that the package knows means that thing. A name of the user's own stands for the argument
that the term usually has in that place, such as u. The one name that can be either is x: it is the
position in `lambda x: x[0]`, and u in `lambda x: (1 + x) ** 2`.
"""

import difflib
import inspect
from collections.abc import Callable, Collection, Mapping
from numbers import Real

import ufl
from ufl.corealg.traversal import unique_pre_traversal

from ..support import checks
from ..support.errors import InputError
from ..support.forms import Expr

_SYNONYMS = {"σ": "sigma", "nutrient": "sigma", "time": "t", "mu": "w"}


class TermCall:
    """Calls a term with the values that its arguments name.

    Args:
        name: the term's, for messages.
        term: the user's function.
        usual: the arguments that this term usually has, in order.
        values: all else that it may ask for.
        reserved: names that are known, but have no value here.
    """

    def __init__(
        self,
        name: str,
        term: Callable[..., Expr],
        usual: Mapping[str, Expr],
        values: Mapping[str, Expr],
        reserved: Collection[str],
    ) -> None:
        self._name = name
        self._term = term
        self._usual = list(usual)
        self._values = {**values, **usual}
        self._known = {*self._values, *reserved}
        self._parameters = list(inspect.signature(term).parameters.values())
        self._names = [parameter.name for parameter in self._parameters]

    def result(self, shapes: Collection[tuple[int, ...]], *, needs_u: bool) -> Expr:
        """What the term returns.

        The `shapes` that this may have help to tell what x is, and so does `needs_u`, which says
        that the term makes no sense unless it depends on u.
        """
        names_a_usual = not set(self._names).isdisjoint(self._usual)
        if needs_u and not names_a_usual and self._names[:1] != ["x"]:
            self._check_takes_u()
        if names_a_usual or "x" not in self._names[: len(self._usual)]:
            return self._call(self._known)

        results = {}
        faults = {}
        meant = self._usual[self._names.index("x")]
        for reading, known in ((meant, self._known - {"x"}), ("the position", self._known)):
            try:
                results[reading] = self._call(known)
                if ufl.as_ufl(results[reading]).ufl_shape not in shapes:
                    faults[reading] = f"it has the shape {results.pop(reading).ufl_shape}"
            except Exception as error:  # The wrong reading may fail in any way.
                faults[reading] = str(error)
        if not results:
            causes = "; ".join(f"with x as {one}: {fault}" for one, fault in faults.items())
            raise InputError(f"{self._name} cannot be evaluated: {causes}")
        if len(results) == 2 and not needs_u and self._uses_position(results["the position"]):
            raise InputError(
                f"x in {self._name} could be {meant} or the position; call it {meant} for the one, "
                f"or write lambda {', '.join(self._usual)}, x: … for the other"
            )
        return next(iter(results.values()))

    def _call(self, known: Collection[str]) -> Expr:
        """The term's result, if the `known` names mean what they say."""
        positional = []
        named = {}
        for place, parameter in enumerate(self._parameters):
            in_usual_place = place < len(self._usual) and parameter.kind < parameter.KEYWORD_ONLY
            has_default = parameter.default is not parameter.empty
            if parameter.kind == parameter.VAR_POSITIONAL:
                positional += [self._values[name] for name in self._usual[place:]]
            elif parameter.kind == parameter.VAR_KEYWORD:
                continue
            elif parameter.kind == parameter.KEYWORD_ONLY:
                if not has_default or parameter.name in self._usual:
                    named[parameter.name] = self._value(parameter.name)
            elif has_default and not (in_usual_place and parameter.name in known):
                positional.append(parameter.default)
            elif in_usual_place and parameter.name not in known:
                positional.append(self._by_place(place, known))
            else:
                positional.append(self._value(parameter.name))
        result = self._term(*positional, **named)
        if not isinstance(result, Real | Expr):
            raise InputError(f"{self._name} must return UFL or a number, not {result!r}")
        return result

    def _value(self, name: str) -> Expr:
        if name not in self._values:
            hint = checks.suggestion(name, self._values)
            raise InputError(
                f"{self._name} asks for {name}, which is none of {', '.join(self._values)}{hint}"
            )
        return self._values[name]

    def _by_place(self, place: int, known: Collection[str]) -> Expr:
        """The value for a name of the user's own, unless its place leaves room for doubt."""
        name = self._names[place]
        meant = self._usual[place]
        earlier = zip(self._names[:place], self._usual, strict=False)
        is_displaced = any(own in known and own != usual for own, usual in earlier)
        if is_displaced or meant in self._names:
            raise InputError(
                f"{self._name} has an argument {name}, whose place does not tell what it is; give "
                f"each its own name, as in lambda {', '.join(self._usual)}: …"
            )
        alike = difflib.get_close_matches(name.lower(), list(known), n=1, cutoff=0.8)
        other = _SYNONYMS.get(name, alike[0] if alike and len(name) > 3 else meant)
        if other != meant:
            raise InputError(
                f"{name} in {self._name} could be {other}, or by its place {meant}; call it one of "
                "those"
            )
        return self._values[meant]

    def _check_takes_u(self) -> None:
        """Refuse a function that should depend on u, but has another known name in its place."""
        if self._names and self._names[0] in self._known:
            raise InputError(
                f"{self._name} must be a function of u, but {self._names[0]} means something else; "
                f"write lambda u: …, or lambda u, {self._names[0]}: … if it needs both"
            )

    def _uses_position(self, result: Expr) -> bool:
        return any(node is self._values["x"] for node in unique_pre_traversal(ufl.as_ufl(result)))
