"""A model's equations on one mesh, as the stages of a step."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler

from ..meshing.space import Space
from ..models import Model, Species
from ..models.base import SIGMA, U, W
from ..models.terms import Expr, Term, evaluate
from ..solvers.presets import Options, Presets
from ..support.data import Array
from ..support.errors import InputError
from ..support.forms import lumped
from ..treatments import Course
from .boundary import Boundary
from .coefficients import Surroundings
from .dosing import Dosing
from .spatial_data import Datum, Formula, FormulaFinder
from .stages import Explicit, Implicit, Known


class Stepper:
    """One mesh's stages: the phase field first, then each of the `scalars` in turn.

    It keeps nothing of the solution between steps.
    """

    def __init__(self, model: Model, space: Space, scheme: str, boundary: Boundary) -> None:
        self.model, self.space, self.scheme, self._boundary = model, space, scheme, boundary
        self.around, self._unknowns = Surroundings(space), 2 if model.quasi_steady else 3
        obstacle, ranks = bool(model.continuation()), space.comm.size
        self._presets = Presets(self._unknowns, obstacle, space.grid.dimension, ranks)
        self._mark_stage: Explicit | None = None
        try:
            self.phase = self._phase()
            self.scalars = [self._nutrient()] if model.quasi_steady else []
            self.scalars += [self._species(species) for species in model.species]
        except ValueError as error:
            if "Multiple domains" not in str(error):
                raise
            raise InputError(
                "a form has a function or coordinates of another mesh than the run's; hand them "
                "to the model as given={'name': ...}, and use k.name"
            ) from error
        for stage in (self.phase, *self.scalars):
            boundary.check_regions(stage.form)

    @cached_property
    def potential(self) -> Explicit:
        """The chemical potential that belongs to the other fields, for a fresh start."""
        known, zero = self._known(), self.around.own(fd.Function(self.space.V))
        new = (known.now[U], zero, known.now[SIGMA])[: self._unknowns]
        equations = self.model.equations(known.k, new, known.past, self.scheme)
        return Explicit("w", W, known, -equations.potential(fd.TestFunction(self.space.V)))

    def nodal(self, name: str, row: int, value: Any, known: Known | None = None) -> Explicit:
        """The stage that gives a term's values at the nodes."""
        known = known or self._known()
        value, test = evaluate(name, value, known.k), fd.TestFunction(self.space.V)
        return Explicit(name, row, known, value * test * lumped(self.space.mesh))

    def parameter(self, name: str, fields: Array, time: float) -> Array:
        """A parameter's values at the nodes; of a matrix, its mean eigenvalue."""
        known = self._known()
        value = ufl.as_ufl(getattr(known.k, name))
        value = ufl.tr(value) / value.ufl_shape[0] if value.ufl_shape else value
        stage = self.nodal(name, U, value, known)
        known.look(stage.form, fields, time)
        return stage.values()

    def energy(self, fields: Array, time: float) -> float:
        known, form, assembler = self._energy
        known.look(form, fields, time)
        return float(assembler.assemble())

    def void_conditions(self) -> list[str]:
        """Warnings of boundary conditions that have no effect."""
        names = self.model.field_names
        return self._boundary.void({names[stage.rows[0]]: stage.form for stage in self.scalars})

    def spatial_data(self, time: fd.Constant) -> Iterator[tuple[Datum, bool]]:
        """All that the forms are given in space, and whether it acts on the boundary alone.

        The formulas have `time` for t, and do not hold on to this mesh.
        """
        yield from ((source, False) for source in self.around.varying_sources())
        for stage in (self.phase, *self.scalars):
            finder = self._finder(stage.known, time, stage.unknown)
            integrals = [(i, i.integral_type() == "exterior_facet") for i in stage.form.integrals()]
            if stage.boundary_value is not None:
                integrals += [(i, True) for i in stage.boundary_value.form.integrals()]
            for integral, on_boundary in integrals:
                yield from ((one, on_boundary) for one in finder.formulas(integral.integrand()))

    def marked(self, mark: Term, fields: Array, time: float) -> Array:
        """Whether a user's term is positive at each node."""
        stage = self._mark(mark)
        stage.known.look(stage.form, fields, time)
        return stage.values() > 0.5

    def formulas_of_mark(self, mark: Term, time: fd.Constant) -> list[Formula]:
        stage = self._mark(mark)
        (integral,) = stage.form.integrals()
        return list(self._finder(stage.known, time).formulas(integral.integrand()))

    def close(self, *, destroy: bool = True) -> None:
        for stage in (self.phase, *self.scalars):
            stage.close(destroy=destroy)

    def _finder(self, known: Known, time: fd.Constant, *unknowns: fd.Function) -> FormulaFinder:
        fields = [*unknowns, *known.now, *known.base]
        return FormulaFinder(known.t, fields, [known.tau], self.around.outside() | {known.t: time})

    def _mark(self, mark: Term) -> Explicit:
        if self._mark_stage is None:
            known = self._known()
            value = evaluate("refinement.mark", mark, known.k)
            holds = value if isinstance(value, ufl.classes.Condition) else ufl.gt(value, 0)
            self._mark_stage = self.nodal("refinement.mark", U, ufl.conditional(holds, 1, 0), known)
        return self._mark_stage

    def _known(self) -> Known:
        return Known(self.model, self.around)

    @cached_property
    def _energy(self) -> tuple[Known, ufl.Form, Any]:
        known = self._known()
        form = self.around.localized(self.model.energy(known.k, known.now[U], known.now[SIGMA]))
        return known, form, get_assembler(form)

    def _phase(self) -> Implicit:
        known, count = self._known(), self._unknowns
        z = self.around.own(fd.Function(fd.MixedFunctionSpace([self.space.V] * count)))
        new, k = fd.split(z), known.k
        equations = self.model.equations(k, new, known.past, self.scheme)
        share, balances = self.model.scheme_centre(self.scheme), {"u": U, "sigma": SIGMA}
        balances = {name: row for name, row in balances.items() if row < count}
        centred = {n: share * new[i] + (1 - share) * known.base[i] for n, i in balances.items()}
        if courses := [one for one in self.model.treatments if isinstance(one, Course)]:
            known.dosing = Dosing(courses, self.around, self.model.order(self.scheme))

        def residual(layout: str) -> ufl.Form:
            tests = list(fd.TestFunctions(z.function_space()))
            if layout == "saddle":
                tests[U], tests[W] = tests[W], tests[U]
                tests = [factor * v for factor, v in zip(equations.saddle, tests, strict=False)]
            form = equations.residual(tests)
            if known.dosing:
                form += known.dosing.loss * (1 + new[U]) * tests[U] * lumped(self.space.mesh)
            for name, row in balances.items():
                form += self._boundary.inflow(name, k, -known.tau * tests[row], w=new[W], **centred)
            return form

        return Implicit(
            "phase",
            range(count),
            known,
            z,
            residual,
            self._presets.phase,
            penalties=self.model.continuation(),
            appctx={"tau": known.tau, "parameters": k},
            conserved=tuple(balances.values()),
            scales=equations.saddle,
        )

    def _nutrient(self) -> Implicit:
        def form(known: Known, sigma: Expr, v: Expr) -> ufl.Form:
            balance = self.model.steady_nutrient(known.k, sigma, known.now[U], v)
            return balance + self._boundary.inflow("sigma", known.k, -v, sigma=sigma)

        def value(boundary_nutrient: Expr) -> Expr:
            return boundary_nutrient

        return self._scalar("nutrient", "sigma", form, value, self._presets.nutrient)

    def _species(self, species: Species) -> Implicit:
        name, row = species.name, self.model.field_names.index(species.name)

        def form(known: Known, c: Expr, v: Expr) -> ufl.Form:
            balance = species.residual(known.k, c, known.base[row], known.tau, v)
            v = v if species.steady else known.tau * v
            return balance + self._boundary.inflow(name, known.k, -v, **{name: c})

        return self._scalar(name, name, form, species.boundary, self._presets.species)

    def _scalar(
        self,
        solver: str,
        field: str,
        form: Callable[[Known, Expr, Expr], ufl.Form],
        boundary_value: Any,
        presets: Callable[[str], Options],
    ) -> Implicit:
        known, V, held = self._known(), self.space.V, None
        z, row = self.around.own(fd.Function(V)), self.model.field_names.index(field)
        if tags := self._boundary.held.get(field):
            held = tags, self.nodal(f"the boundary value of {field}", row, boundary_value, known)
        F = form(known, z, fd.TestFunction(V))
        return Implicit(solver, [row], known, z, lambda layout: F, presets, held=held)
