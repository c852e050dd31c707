"""Where each field enters through the boundary, and where it has a Dirichlet condition."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace

import ufl

from ..meshing.domain import Domain, Tags
from ..models import Model
from ..models.base import Inflow
from ..models.terms import Term, Value, checked_term, evaluate, with_values
from ..support.errors import InputError
from ..support.forms import Expr


class Boundary:
    """A model's `inflows` and the supplies of its fields, checked against a domain's tags.

    Attributes:
        dirichlet: by field, the tags on which it has a Dirichlet condition.
    """

    def __init__(self, model: Model, domain: Domain, supply: Sequence[int] | None) -> None:
        self._domain = domain
        self._inflows = {name: self._parts(name, terms) for name, terms in model.inflows.items()}
        supplies = {one.name: one.supply for one in model.species if one.boundary is not None}
        if model.quasi_steady:
            supplies["sigma"] = supply
        tags = () if supply is None else domain.checked_tags("supply", supply)
        self._idle_supply = bool(tags) and not model.quasi_steady
        supplied = {name: self._supply(name, tags) for name, tags in supplies.items()}
        self.dirichlet: dict[str, Tags] = {name: tags for name, tags in supplied.items() if tags}

    def inflow(self, name: str, k: SimpleNamespace, v: Expr, **fields: Expr) -> ufl.Form | int:
        """What enters the named field, tested with v; or 0. `fields` replace those of k."""
        k = with_values(k, **fields)
        mesh = ufl.domain.extract_unique_domain(v)
        return sum(
            evaluate(f"the inflow of {name}", term, k) * v * ufl.ds(_subdomain(tags), domain=mesh)
            for tags, term in self._inflows.get(name, ())
        )

    def void(self, forms: Mapping[str, ufl.Form]) -> list[str]:
        """Warnings of conditions that have no effect, given the forms of the scalar fields."""
        found = [
            f"A boundary term of {name} has no effect where its supply holds {name} fixed. "
            "Name the tags that supply it in `supply`, or give supply=[] for none."
            for name, form in forms.items()
            if self._overruled(name, form)
        ]
        if self._idle_supply:
            found.append("supply has no effect: this model's nutrient enters only by an inflow.")
        return found

    def _overruled(self, name: str, form: ufl.Form) -> bool:
        """Whether a Dirichlet condition covers all the boundary of some term in a field's form."""
        dirichlet = self.dirichlet.get(name, ())
        mesh_tags = self._domain.tags
        regions = [i.subdomain_id() for i in form.integrals_by_type("exterior_facet")]
        if isinstance(dirichlet, str):
            return bool(regions)
        if dirichlet == self._domain.open and "everywhere" in regions:  # all but the mirror planes
            return True
        regions = [mesh_tags or [0] if tags == "everywhere" else _listed(tags) for tags in regions]
        return any(set(tags) <= set(dirichlet) for tags in regions)

    def check_regions(self, form: ufl.Form) -> None:
        """Refuse a term on a region that the run's mesh does not have: it would count as 0."""
        for integral in form.integrals():
            tags = integral.subdomain_id()
            if tags in ("everywhere", "otherwise"):
                continue
            if integral.integral_type() == "exterior_facet":
                self._domain.checked_tags("a boundary term", _listed(tags))
            elif self._domain.own_mesh is None:
                raise InputError(
                    f"a term is on the subdomain {tags}, but only your own mesh without refinement "
                    "keeps tags of cells and interior facets; multiply by an indicator instead"
                )

    def _parts(self, name: str, terms: Inflow) -> list[tuple[Tags, Value | Term]]:
        """The terms of one field's inflow, each with the tags that it acts on."""
        what = f"the inflow of {name}"
        if not isinstance(terms, Mapping):
            return [(self._domain.open, checked_term(what, terms))]
        return [
            (self._domain.checked_tags(what, _listed(tags)), checked_term(what, term))
            for tags, term in terms.items()
        ]

    def _supply(self, name: str, given: Sequence[int] | None) -> Tags:
        """By default, all the open boundary that has no inflow."""
        domain = self._domain
        parts = [tags for tags, _ in self._inflows.get(name, ())]
        taken = {tag for tags in parts for tag in (domain.tags if isinstance(tags, str) else tags)}
        if given is None:
            candidates = domain.tags if isinstance(domain.open, str) else domain.open
            return tuple(tag for tag in candidates if tag not in taken) if parts else domain.open
        key = "supply" if name == "sigma" else f"{name}.supply"
        tags = domain.checked_tags(key, given)
        both = sorted(taken.intersection(tags))
        if both:
            raise InputError(f"the boundary tags {both} are in {key} and have an inflow of {name}")
        return tags


def _listed(tags: int | tuple[int, ...]) -> tuple[int, ...]:
    return tags if isinstance(tags, tuple) else (tags,)


def _subdomain(tags: Tags) -> Tags:
    return "everywhere" if isinstance(tags, str) else tags
