"""What a model is given, and what it returns."""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from types import SimpleNamespace
from typing import ClassVar, TypeAlias, cast

import firedrake as fd
import ufl

from ..maps import ByTissue
from ..parameters import BDF_ORDERS, ModelParameters
from ..shapes.profile import Profile
from ..support import checks
from ..support.data import Array
from ..support.errors import InputError
from ..support.forms import Expr
from ..treatments import Treatment
from .schemes import Weights, lagrange
from .species import Species, checked_name
from .terms import Namespace, Term, Value, checked_term, evaluate, is_uniform, varies

U, W, SIGMA = range(3)  # the places of the first three in `Model.field_names`

# What enters through all the open boundary, or through some tags.
Inflow: TypeAlias = Value | Term | Mapping[int | tuple[int, ...], Value | Term]


@dataclass(frozen=True)
class Past:
    """The known side of a step, in the form that every scheme is brought to.

    Attributes:
        tau, u, sigma: the time derivatives are (u − `u`) / `tau` and (σ − `sigma`) / `tau`. For the
            paper's schemes these are τ, uⁿ and σⁿ, and for BDF combinations of the history.
        u_lag, sigma_lag: the extrapolants of u and σ, at which explicit terms are taken. In the
            paper's scheme for GLSS they are uⁿ and σⁿ.
        spacing: that of the finest cells along each axis, if they are aligned.
    """

    tau: Expr
    u: Expr
    sigma: Expr
    u_lag: Expr
    sigma_lag: Expr
    spacing: Expr | None = None


@dataclass(frozen=True)
class Equations:
    """One step's equations, each a function from a test function to a residual form.

    `mass` is the balance of u times τ, `potential` is w minus its formula, and `nutrient`, if σ is
    solved for together with them, is the balance of σ times τ. `saddle` holds the factors of the
    equations in the paper's matrix. `stiffness` and `well` are accepted but not needed, since the
    solvers read those scales from the forms.
    """

    mass: Callable[[Expr], ufl.Form]
    potential: Callable[[Expr], ufl.Form]
    stiffness: Expr | None = None
    well: Expr | None = None
    nutrient: Callable[[Expr], ufl.Form] | None = None
    saddle: Sequence[Expr | float] = (1, -1, 1)

    def residual(self, tests: Sequence[Expr]) -> ufl.Form:
        """The sum of the equations, with one test function each."""
        form = self.mass(tests[0]) + self.potential(tests[1])
        return form if self.nutrient is None else form + self.nutrient(tests[2])


@dataclass(frozen=True, kw_only=True)
class Model(ModelParameters, abc.ABC):
    """A Cahn–Hilliard model for the phase u, the chemical potential w and the nutrient σ.

    Any parameter but `epsilon` and `penalty` may vary: give it as UFL, a Firedrake function, an
    array over the domain's box, a `Map`, a `ByTissue`, or a term. A term is a function that
    returns UFL; it names what it needs among `t`, `x`, the fields, the parameters and `given`.

    Args:
        species: further fields.
        given: further coefficients by name, for the terms.
        inflows: for `u`, `sigma` or a species, a term for what enters through the boundary per
            area and time; or several terms, by boundary tag or tuple of tags.
        switches: the times at which a term jumps. Steps land on them and start afresh.
        treatments: each a `Radiation`, a `Drug` or a `Resection`.
    """

    species: Sequence[Species] = field(default=(), hash=False)
    given: Mapping[str, Value | Term] = field(default_factory=dict, hash=False)
    inflows: Mapping[str, Inflow] = field(default_factory=dict, hash=False)
    switches: Sequence[float] = field(default=(), hash=False)
    treatments: Sequence[Treatment] = field(default=(), hash=False)

    # Whether σ follows from u by `steady_nutrient`, or is a third unknown of `equations`.
    quasi_steady: ClassVar[bool] = False
    # The order of the model's own one-step scheme, called `paper`.
    paper_order: ClassVar[int] = 1
    # The parameters that may be matrices.
    tensors: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        species = tuple(checks.items("species", self.species))
        times = {checks.number("switches", t) for t in checks.items("switches", self.switches)}
        object.__setattr__(self, "species", species)
        object.__setattr__(self, "switches", tuple(sorted(times)))
        object.__setattr__(self, "treatments", tuple(checks.items("treatments", self.treatments)))
        for treatment in self.treatments:
            if not isinstance(treatment, Treatment):
                raise InputError(
                    f"a treatment is a Radiation, Drug or Resection, not {treatment!r}"
                )
        for one in species:
            checks.instance("each of species", one, Species)
        checks.instance("given", self.given, Mapping)
        for name, value in self.given.items():
            checked_term(checked_name(name), value)
        names = [*self.field_names[SIGMA + 1 :], *self.given]
        for name in names:
            if names.count(name) > 1 or name in self.positive + self.non_negative:
                raise InputError(f"{name} names two of the species, given values and parameters")
        checks.instance("inflows", self.inflows, Mapping)
        for name in self.inflows:
            if name == "w" or name not in self.field_names:
                raise InputError(f"inflows are for u, sigma or a species, not {name!r}")

    def checked_parameter(self, name: str, value: Value | Term) -> Value | Term:
        if isinstance(value, str | PurePath):
            checked_term(name, value)
        if not varies(value) or name == "penalty" or isinstance(value, ByTissue):
            return super().checked_parameter(name, value)
        if is_uniform(value):
            super().checked_parameter(name, float(cast(Expr, value)))
        elif name == "epsilon":
            raise InputError("epsilon cannot vary; give a number, or a function in the space R")
        return value

    @property
    def field_names(self) -> tuple[str, ...]:
        """u, w, sigma and then the species. A field's number is its place here."""
        return ("u", "w", "sigma", *(one.name for one in self.species))

    @property
    def transient_names(self) -> tuple[str, ...]:
        """The fields with a time derivative. The others follow from them."""
        further = (one.name for one in self.species if not one.steady)
        return ("u", *([] if self.quasi_steady else ["sigma"]), *further)

    @property
    def varying_parameters(self) -> dict[str, Value | Term]:
        """The parameters that are not plain numbers."""
        values = {name: getattr(self, name) for name in self.positive + self.non_negative}
        return {name: value for name, value in values.items() if varies(value)}

    def coefficients(self, **replacements: Expr | float | None) -> SimpleNamespace:
        """The parameters as UFL constants, so that a new value compiles no new kernel."""
        names = [name for name in self.positive + self.non_negative if name not in replacements]
        constants = {name: fd.Constant(getattr(self, name)) for name in names}
        return SimpleNamespace(**(constants | replacements))

    def namespace(self, local: Callable[[str, Value], Expr], **variables: Expr) -> SimpleNamespace:
        """The `k` of the forms: the parameters, the given values, and `t`, `x` and the fields.

        `local` makes a named value into UFL on the current mesh.
        """
        pending = {**self.given, **self.varying_parameters}
        constants = self.coefficients(**dict.fromkeys(self.varying_parameters))
        k = Namespace(**variables | vars(constants))
        k._local = local
        k._declared = (*self.field_names[SIGMA + 1 :], *self.given)
        k._dimension = len(variables["x"])
        for name in self.varying_parameters:  # so that a term which needs a later one is told so
            delattr(k, name)
        for name, value in pending.items():
            ranks = () if name in self.given else (0, 2) if name in self.tensors else (0,)
            setattr(k, name, evaluate(name, value, k, ranks=ranks))
        return k

    def order(self, scheme: str) -> int:
        """The order of a time scheme, which is also the number of times that its step reads."""
        return self.paper_order if scheme == "paper" else BDF_ORDERS[scheme]

    def scheme_centre(self, scheme: str) -> float:
        """The fraction of a step after which the scheme states its equations."""
        return 0.5 if scheme == "paper" and self.paper_order == 2 else 1.0

    def weights(self, scheme: str, tau: float, offsets: Array) -> Weights:
        """The weights of a step τ, given the times of the history less the latest.

        With a shorter history than its order, a scheme takes the order that the history allows.
        """
        if scheme == "paper":  # the extrapolant is that of the middle of the step
            return Weights(tau, lag=lagrange(offsets[: self.paper_order], tau / 2).tolist())
        return Weights.bdf(tau, offsets[: self.order(scheme)])

    @abc.abstractmethod
    def equations(
        self, k: SimpleNamespace, new: Sequence[Expr], past: Past, scheme: str
    ) -> Equations:
        """The equations for `new`, which is (u, w) or (u, w, σ)."""

    @abc.abstractmethod
    def energy(self, k: SimpleNamespace, u: Expr, sigma: Expr) -> ufl.Form:
        """The energy that history.csv reports."""

    def steady_nutrient(self, k: SimpleNamespace, sigma: Expr, u: Expr, v: Expr) -> ufl.Form:
        """The residual of a quasi-steady nutrient, which is `k.boundary_nutrient` at its supply."""
        raise NotImplementedError

    @property
    def replaced_parameters(self) -> Sequence[str]:
        """Those of a built-in term that a user's term has taken the place of."""
        return ()

    def continuation(self) -> Sequence[float]:
        """The falling values of `k.penalty` that lead to a hard solve; none without an obstacle."""
        return ()

    @property
    def profile(self) -> Profile | None:
        """The flat interface of the model's potential, if that is known."""
        return None

    def ripple_rates(
        self, modes: Array, dimension: int, radius: float, inside: float, nutrient: float
    ) -> tuple[Array, Array]:
        """The rates at which ripples of some modes on a round tumor are damped, and are driven.

        `inside` is the tumor's nutrient per area of the interface, and `nutrient` the mean of σ on
        the interface. By default nothing is known to amplify a ripple.
        """
        return 0.0 * modes, 0.0 * modes
