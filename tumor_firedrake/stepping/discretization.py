"""A model's equations on one mesh, as the subproblems of a step (the paper's section 5)."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import firedrake as fd
import ufl
from ufl.algorithms.analysis import extract_type

from ..meshing.space import Space
from ..models import Model, Species
from ..models.base import SIGMA, U, W
from ..models.terms import Namespace, Term, Value, evaluate, with_values
from ..solvers.presets import Presets
from ..support.data import Array
from ..support.errors import InputError
from ..support.forms import Assembler, Expr, assembler_of, lumped
from ..treatments import Course
from ..treatments.dosing import Dosing
from .boundary import Boundary
from .coefficients import MeshCoefficients
from .inputs import StepInputs
from .spatial_data import Datum, Formula, FormulaFinder
from .subproblems import (
    Dirichlet,
    FormOnMesh,
    LumpedProjection,
    PhaseStructure,
    VariationalSubproblem,
)


class Discretization:
    """The forms and solvers of a model on one mesh. It keeps nothing of the solution.

    Attributes:
        phase: the subproblem for u and w, for σ if that has a time derivative, and for the species
            that are `coupled`.
        scalars: one for each field but u, w and such a σ, with all other fields given.
        after_phase: those of them that follow the phase field in a step.
    """

    def __init__(self, model: Model, space: Space, scheme: str, boundary: Boundary) -> None:
        self.model = model
        self.space = space
        self.scheme = scheme
        self.coefficients = MeshCoefficients(space)
        self._boundary = boundary
        self._model_fields = [U, W] if model.quasi_steady else [U, W, SIGMA]
        self._coupled = [species for species in model.species if species.coupled]
        if self._coupled and model.scheme_centre(scheme) != 1:
            raise InputError("a coupled species needs the scheme second_order or fourth_order here")
        self._presets = Presets(
            fields=len(self._model_fields),
            obstacle=bool(model.continuation()),
            dimension=space.nodes.dimension,
            ranks=space.comm.size,
            coupled=len(self._coupled),
        )
        self._mark: LumpedProjection | None = None
        try:
            self.phase = self._phase_subproblem()
            self.scalars = [self._nutrient_subproblem()] if model.quasi_steady else []
            self.scalars += [self._species_subproblem(species) for species in model.species]
        except ValueError as error:
            if "Multiple domains" not in str(error):
                raise
            raise InputError(
                "a form has a function or coordinates of another mesh than the run's; hand them "
                "to the model as given={'name': ...}, and use k.name"
            ) from error
        self.after_phase = [one for one in self.scalars if one.fields[0] not in self.phase.fields]
        for subproblem in (self.phase, *self.scalars):
            boundary.check_regions(subproblem.form)

    def close(self, *, destroy: bool = True) -> None:
        """Drop all solvers; see `VariationalSubproblem.close`."""
        for subproblem in (self.phase, *self.scalars):
            subproblem.close(destroy=destroy)

    # The subproblems

    def _phase_subproblem(self) -> VariationalSubproblem:
        """The model's `equations`, with the treatments, the inflows and the coupled species."""
        model = self.model
        names = model.field_names
        inputs = self._inputs()
        count = len(self._model_fields)
        fields = self._model_fields + [names.index(species.name) for species in self._coupled]
        Z = fd.MixedFunctionSpace([self.space.V] * len(fields))
        z = self.coefficients.function(Z)
        new = fd.split(z)
        unknowns = {names[field]: value for field, value in zip(fields, new, strict=True)}
        k = with_values(inputs.k, **{one.name: unknowns[one.name] for one in self._coupled})
        equations = model.equations(k, new[:count], inputs.past, self.scheme)

        courses = [one for one in model.treatments if isinstance(one, Course)]
        if courses:
            depth = model.order(self.scheme)
            inputs.dosing = Dosing(
                courses, depth, self.coefficients.constant, self.coefficients.local
            )
        conserved = [field for field in self._model_fields if field != W]
        theta = model.scheme_centre(self.scheme)
        centred = {
            names[field]: theta * new[field] + (1 - theta) * inputs.old[field]
            for field in conserved
        }

        def residual(tests: Sequence[Expr]) -> ufl.Form:
            F = equations.residual(tests)
            if inputs.dosing:
                F += inputs.dosing.residual(new[U], new[W], inputs.past.u_lag, tests[U])
            for field in conserved:
                v = -inputs.tau * tests[field]
                F += self._boundary.inflow(names[field], k, v, w=new[W], **centred)
            for species, v in zip(self._coupled, tests[count:], strict=True):
                F += self._species_residual(species, inputs, with_values(k, **unknowns), v)
            return F

        def saddle_form() -> ufl.Form:
            """The first two equations change places, and all are scaled (sections 5.3, 5.4)."""
            if self._coupled:
                raise InputError("the paper's saddle layout has no place for a coupled species")
            first, second, *rest = fd.TestFunctions(Z)
            swapped = zip(equations.saddle, [second, first, *rest], strict=False)
            return residual([factor * v for factor, v in swapped])

        dirichlet = []
        for species in self._coupled:
            dirichlet += self._dirichlet(species.name, species.boundary, inputs)
        return VariationalSubproblem(
            "phase",
            fields,
            inputs,
            residual(fd.TestFunctions(Z)),
            z,
            self._presets.phase,
            dirichlet=dirichlet,
            phase=PhaseStructure(saddle_form, equations.saddle, conserved, model.continuation()),
        )

    def _nutrient_subproblem(self) -> VariationalSubproblem:
        """The quasi-steady nutrient, for the new u (section 5.2)."""
        inputs = self._inputs()
        sigma = self.coefficients.function()
        v = fd.TestFunction(self.space.V)
        dirichlet = self._dirichlet("sigma", lambda boundary_nutrient: boundary_nutrient, inputs)
        F = self.model.steady_nutrient(inputs.k, sigma, inputs.current[U], v)
        F += self._boundary.inflow("sigma", inputs.k, -v, sigma=sigma)
        return VariationalSubproblem(
            "nutrient", [SIGMA], inputs, F, sigma, self._presets.nutrient, dirichlet=dirichlet
        )

    def _species_subproblem(self, species: Species) -> VariationalSubproblem:
        inputs = self._inputs()
        c = self.coefficients.function()
        field = self.model.field_names.index(species.name)
        dirichlet = self._dirichlet(species.name, species.boundary, inputs)
        k = with_values(inputs.k, **{species.name: c})
        F = self._species_residual(species, inputs, k, fd.TestFunction(self.space.V))
        return VariationalSubproblem(
            species.name, [field], inputs, F, c, self._presets.species, dirichlet=dirichlet
        )

    def _species_residual(
        self, species: Species, inputs: StepInputs, k: Namespace, v: Expr
    ) -> ufl.Form:
        """Its balance and its inflow. `k` has the unknowns under the names of their fields."""
        c = getattr(k, species.name)
        old = inputs.old[self.model.field_names.index(species.name)]
        scaled = v if species.steady else inputs.tau * v
        balance = species.residual(k, c, old, inputs.tau, v)
        return balance + self._boundary.inflow(species.name, k, -scaled)

    def _dirichlet(
        self, name: str, value: Value | Term | None, inputs: StepInputs
    ) -> list[Dirichlet]:
        """The named field's condition, or none."""
        if value is None or name not in self._boundary.dirichlet:
            return []
        field = self.model.field_names.index(name)
        projection = self.projection(f"the boundary value of {name}", field, value, inputs)
        return [Dirichlet(self._boundary.dirichlet[name], projection)]

    @cached_property
    def chemical_potential(self) -> LumpedProjection:
        """The w that belongs to the other fields, with which a scheme starts."""
        inputs = self._inputs()
        zero = self.coefficients.function()
        new = [zero if field == W else inputs.current[field] for field in self._model_fields]
        equations = self.model.equations(inputs.k, new, inputs.past, self.scheme)
        return LumpedProjection("w", W, inputs, -equations.potential(fd.TestFunction(self.space.V)))

    def projection(
        self, name: str, field: int, term: Value | Term, inputs: StepInputs | None = None
    ) -> LumpedProjection:
        """The subproblem that gives a term's values at the nodes."""
        inputs = inputs or self._inputs()
        value = evaluate(name, term, inputs.k)
        form = value * fd.TestFunction(self.space.V) * lumped(self.space.mesh)
        return LumpedProjection(name, field, inputs, form)

    def _inputs(self) -> StepInputs:
        return StepInputs(self.model, self.coefficients)

    # What is measured of a state

    def energy(self, fields: Array, time: float) -> float:
        """The model's energy."""
        functional, assemble = self._energy
        functional.load_state(fields, time)
        return float(assemble())

    def parameter(self, name: str, fields: Array, time: float) -> Array:
        """A parameter's values at the nodes; of a matrix, its mean eigenvalue."""
        inputs = self._inputs()
        value = ufl.as_ufl(getattr(inputs.k, name))
        if value.ufl_shape:
            value = ufl.tr(value) / value.ufl_shape[0]
        projection = self.projection(name, U, value, inputs)
        projection.load_state(fields, time)
        return projection.values()

    def marked(self, mark: Term, fields: Array, time: float) -> Array:
        """Whether a user's term for refinement is positive at each node."""
        indicator = self._indicator(mark)
        indicator.load_state(fields, time)
        return indicator.values() > 0.5

    @cached_property
    def _energy(self) -> tuple[FormOnMesh, Assembler]:
        inputs = self._inputs()
        form = self.model.energy(inputs.k, inputs.current[U], inputs.current[SIGMA])
        functional = FormOnMesh(inputs, form)
        return functional, assembler_of(functional.form)

    def _indicator(self, mark: Term) -> LumpedProjection:
        if self._mark is None:
            inputs = self._inputs()
            value = evaluate("refinement.mark", mark, inputs.k)
            holds = value if isinstance(value, ufl.classes.Condition) else ufl.gt(value, 0)
            self._mark = self.projection("refinement.mark", U, ufl.conditional(holds, 1, 0), inputs)
        return self._mark

    # What is read from the forms

    def void_conditions(self) -> list[str]:
        """A sentence for each boundary condition that has no effect."""
        names = self.model.field_names
        return self._boundary.void({names[one.fields[0]]: one.form for one in self.scalars})

    def unread_parameters(self) -> list[str]:
        """Those of a replaced term that were given another number, and that no form reads."""
        model = self.model
        subproblems = [self.phase, *self.scalars]
        unread = []
        for name in model.replaced_parameters:
            value = getattr(model, name)
            if isinstance(value, float) and value not in (0, getattr(type(model), name)):
                constants = [extract_type(one.form, fd.Constant) for one in subproblems]
                own = [getattr(one.inputs.k, name) for one in subproblems]
                if not any(c in found for c, found in zip(own, constants, strict=True)):
                    unread.append(name)
        return unread

    def spatial_data(self, time: fd.Constant) -> Iterator[tuple[Datum, bool]]:
        """All that the forms are given in space, and whether it acts on the boundary alone.

        The formulas have `time` for t, and do not hold on to this mesh.
        """
        for source in self.coefficients.varying_sources():
            yield source, False
        for subproblem in (self.phase, *self.after_phase):
            finder = self._finder(subproblem.inputs, time, subproblem.z)
            for integral in subproblem.form.integrals():
                on_boundary = integral.integral_type() == "exterior_facet"
                for formula in finder.formulas(integral.integrand()):
                    yield formula, on_boundary
            for condition in subproblem.dirichlet:
                for integral in condition.value.form.integrals():
                    for formula in finder.formulas(integral.integrand()):
                        yield formula, True

    def formulas_of_mark(self, mark: Term, time: fd.Constant) -> list[Formula]:
        """The functions of x in a user's term for refinement."""
        indicator = self._indicator(mark)
        (integral,) = indicator.form.integrals()
        return list(self._finder(indicator.inputs, time).formulas(integral.integrand()))

    def _finder(
        self, inputs: StepInputs, time: fd.Constant, *unknowns: fd.Function
    ) -> FormulaFinder:
        fields = [*unknowns, *inputs.current, *inputs.old]
        replacements = self.coefficients.without_mesh() | {inputs.t: time}
        return FormulaFinder(inputs.t, fields, [inputs.tau], replacements)
