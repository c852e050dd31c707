"""The numbers that define a run, checked when they are made. Nothing here imports Firedrake."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

from .maps import ByTissue
from .support import checks
from .support.errors import InputError

if TYPE_CHECKING:
    from .support.forms import Expr

AXES = ("x", "y", "z")
PRESETS = ("auto", "paper", "balanced", "direct")
BDF_ORDERS = {"second_order": 2, "fourth_order": 4}


def _store(instance: object, **values: object) -> None:
    for name, value in values.items():
        object.__setattr__(instance, name, value)


@dataclass(frozen=True, kw_only=True)
class ModelParameters:
    """A model's rates and coefficients, each either `positive` or `non_negative`."""

    positive: ClassVar[tuple[str, ...]] = ()
    non_negative: ClassVar[tuple[str, ...]] = ()

    epsilon: float

    def __post_init__(self) -> None:
        for name in self.positive + self.non_negative:
            _store(self, **{name: self.checked_parameter(name, getattr(self, name))})

    def checked_parameter(self, name: str, value: Any) -> Any:
        """A value of the named parameter, as it is to be stored."""
        if isinstance(value, ByTissue):
            if name in ("epsilon", "penalty"):
                raise InputError(f"{name} cannot vary with the tissue")
            return value.with_values(
                {key: self.checked_parameter(name, x) for key, x in value.values.items()}
            )
        return checks.number(name, value, above=0 if name in self.positive else None, at_least=0)

    def summed_up(self, how: Callable[[list[float]], float]) -> Self:
        """The parameters with one number, such as the largest, for each set of values by tissue."""
        tables = {name: x for name, x in vars(self).items() if isinstance(x, ByTissue)}
        numbers = {name: how(list(table.values.values())) for name, table in tables.items()}
        return replace(self, **numbers) if numbers else self


@dataclass(frozen=True, kw_only=True)
class HKNZParameters(ModelParameters):
    """The HKNZ model's parameters; the defaults are the paper's in two dimensions (section 7)."""

    positive = ("epsilon", "regularization", "mobility", "diffusivity")
    non_negative = (
        "proliferation",
        "alpha1",
        "alpha2",
        "vascular_supply",
        "boundary_nutrient",
        "consumption",
        "cutoff",
    )

    epsilon: float = 0.015
    proliferation: float = 3.0  # p0
    regularization: float = 0.01  # s
    alpha1: float = 2.0
    alpha2: float = 2.0
    mobility: float = 1.0  # m
    diffusivity: float = 1.0  # D
    vascular_supply: float = 0.0  # B
    boundary_nutrient: float = 1.0  # σ_B, that of the vessels
    consumption: float = 0.0  # C
    cutoff: float = 0.0  # θ

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.cutoff, float):
            checks.number("cutoff", self.cutoff, below=1)


@dataclass(frozen=True, kw_only=True)
class GLSSParameters(ModelParameters):
    """The GLSS model's parameters; the defaults are the paper's in two dimensions (section 7)."""

    positive = ("epsilon", "surface_tension", "diffusivity", "penalty", "mobility")
    non_negative = (
        "chemotaxis",
        "active_transport",
        "proliferation",
        "apoptosis",
        "consumption",
        "boundary_nutrient",
        "vascular_supply",
    )

    potential: str = "smooth"
    penalty: float = 1e-5  # c, the last step of the obstacle's continuation
    epsilon: float = 0.02
    surface_tension: float = 0.1  # β
    chemotaxis: float = 5.0  # χ
    active_transport: float = 0.03  # λ
    proliferation: float = 0.5  # P
    apoptosis: float = 0.0  # A
    consumption: float = 2.0  # C
    diffusivity: float = 1.0  # D
    boundary_nutrient: float = 1.0  # σ_B
    mobility: float = 1.0  # m
    vascular_supply: float = 0.0  # B

    def __post_init__(self) -> None:
        super().__post_init__()
        _store(self, potential=checks.choice("potential", self.potential, ("smooth", "obstacle")))


@dataclass(frozen=True)
class Box:
    """A rectangle or cuboid with `cells` squares or cubes along each axis.

    They are cut into simplices for P1 elements, or kept whole for Q1. For each axis named in
    `symmetry` the lower face is a mirror plane: no nutrient crosses it. The faces carry the tags
    1 and 2 (lower and upper x), 3 and 4 (y), 5 and 6 (z).
    """

    lower: Sequence[float]
    upper: Sequence[float]
    cells: Sequence[int]
    symmetry: Sequence[str] = ()
    element: str = "p1"

    def __post_init__(self) -> None:
        lower = tuple(checks.number("lower", x) for x in checks.items("lower", self.lower))
        upper = tuple(checks.number("upper", x) for x in checks.items("upper", self.upper))
        cells = tuple(
            checks.integer("cells", n, at_least=1) for n in checks.items("cells", self.cells)
        )
        if len(lower) not in (2, 3) or not len(lower) == len(upper) == len(cells):
            raise InputError(
                "lower, upper and cells must all have 2 entries or all have 3, "
                f"not {len(lower)}, {len(upper)} and {len(cells)}"
            )
        for axis, a, b in zip(AXES, lower, upper, strict=False):
            if a >= b:
                raise InputError(f"upper must exceed lower: the box is empty along {axis}")
        axes = checks.items("symmetry", self.symmetry)
        symmetry = {checks.choice("symmetry", axis, AXES[: len(lower)]) for axis in axes}
        element = checks.choice("element", self.element, ("p1", "q1"))
        _store(self, lower=lower, upper=upper, cells=cells, element=element)
        _store(self, symmetry=tuple(sorted(symmetry)))

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return len(self.lower)

    @property
    def supply(self) -> tuple[int, ...]:
        """The tags of the faces that are not mirror planes."""
        mirrors = {2 * AXES.index(axis) + 1 for axis in self.symmetry}
        return tuple(tag for tag in range(1, 2 * self.dimension + 1) if tag not in mirrors)


@dataclass(frozen=True, kw_only=True)
class Refinement:
    """How the mesh follows the interface, the set where |u| ≤ 1 − `threshold`.

    The fine mesh size is h_f = h_c / 2**`levels`. The fine band reaches at least `padding` times
    h_f beyond the interface and is rebuilt when the interface nears its edge. With `every_step`
    it is rebuilt at every step without padding, as in the paper. With `ahead` it also covers
    the path that each part of the interface is about to take, and so lasts longer. Each coarser
    level reaches `grading` of its own cells further. With `aligned` a box's finest squares or
    cubes are all cut the same way, which lets an interface slide over larger ones.

    Args:
        uniform: so many of the levels halve all cells.
        tolerance: makes the mesh follow σ, the species and all given data too. It is the error of
            their linear interpolation, relative to their size.
        feature: the width of the narrowest feature that is sought in the data; by default ε.
        mark: a term. Cells are as fine as the interface's where it is positive, or true.
        aim: the outline's error over the distance that it moves. The run adds up to two levels and
            shortens its steps to keep it, and warns if it cannot.
    """

    levels: int = 4
    threshold: float = 0.075  # ξ
    padding: float = 3.0
    every_step: bool = False
    ahead: bool = False
    grading: float = 0.0
    aligned: bool = False
    uniform: int = 0
    tolerance: float | None = None
    feature: float | None = None
    mark: "Callable[..., Expr] | None" = None
    aim: float | None = None

    def __post_init__(self) -> None:
        _store(
            self,
            levels=checks.integer("levels", self.levels, at_least=0),
            threshold=checks.number("threshold", self.threshold, above=0, below=1),
            padding=checks.number("padding", self.padding, at_least=0),
            every_step=checks.flag("every_step", self.every_step),
            ahead=checks.flag("ahead", self.ahead),
            grading=checks.number("grading", self.grading, at_least=0),
            aligned=checks.flag("aligned", self.aligned),
            uniform=checks.integer("uniform", self.uniform, at_least=0),
        )
        if self.uniform > self.levels:
            raise InputError(f"uniform must be at most levels = {self.levels}, not {self.uniform}")
        for name, most in (("tolerance", 1), ("feature", None), ("aim", 1)):
            value = getattr(self, name)
            if value is not None:
                _store(self, **{name: checks.number(name, value, above=0, below=most)})
        if self.mark is not None and not callable(self.mark):
            raise InputError(f"mark must be a function that returns UFL, not {self.mark!r}")


@dataclass(frozen=True, kw_only=True)
class MeshLimits:
    """Sizes beyond which a mesh is not refined of the run's own accord."""

    nodes: int = 3_000_000
    levels: int = 10

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            _store(self, **{name: checks.integer(name, value, at_least=1)})


@dataclass(frozen=True, kw_only=True)
class TimeStepping:
    """Steps of length `step` up to `end`.

    With a `tolerance` the steps follow an error estimate, and `step` is only the first one.
    The `auto` preset may then leave the fraction `leeway` of it as the error of a solve.
    """

    step: float
    end: float
    scheme: str = "paper"
    tolerance: float | None = None
    leeway: float = 0.0

    def __post_init__(self) -> None:
        _store(
            self,
            step=checks.number("step", self.step, above=0),
            end=checks.number("end", self.end, above=0),
            scheme=checks.choice("scheme", self.scheme, ("paper", *BDF_ORDERS)),
            leeway=checks.number("leeway", self.leeway, at_least=0, below=0.1),
        )
        if self.tolerance is not None:
            _store(self, tolerance=checks.number("tolerance", self.tolerance, above=0, below=1))


def growth_rate(model: ModelParameters, nutrient: float) -> float:
    """The largest Pσ − A of a GLSS model, given the largest nutrient; 0 for another model."""
    if not isinstance(model, GLSSParameters):
        return 0.0
    least = model.summed_up(min)
    most = model.summed_up(max)
    return most.proliferation * max(nutrient, most.boundary_nutrient) - least.apoptosis


def check_growth_limit(model: ModelParameters, time: TimeStepping, nutrient: float) -> None:
    """Refuse a fixed step that breaks τ(Pσ − A) < 1, without which the scheme is singular."""
    rate = growth_rate(model, nutrient)
    if time.tolerance is None and time.step * rate >= 1:
        raise InputError(
            f"time.step must be less than 1 / (proliferation × nutrient − apoptosis) "
            f"= {1 / rate:g}, not {time.step:g}"
        )
