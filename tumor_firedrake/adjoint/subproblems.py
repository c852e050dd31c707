"""The vector–Jacobian product of one subproblem's solution, with respect to what it reads.

If F(z, f) = 0 defines z, then for any seed s,

    ∂(s·z)/∂f = −∂F(λ)/∂f,   where (∂F/∂z)ᵀ λ = s.
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import firedrake as fd

from ..solvers.matrices import dirichlet_mask
from ..stepping.coefficients import Proxy
from ..stepping.history import History
from ..stepping.strategy import FALLBACK, SolverChoice
from ..stepping.subproblems import LumpedProjection, Subproblem, VariationalSubproblem
from ..support.data import Array
from ..support.errors import StepFailure
from ..support.functions import fill
from .sensitivity import Sensitivity
from .transposed import solve_transposed

# Kept for as long as the subproblem is: its derivative forms, and its λ of the later steps.
_sensitivities: WeakKeyDictionary[Subproblem, Sensitivity] = WeakKeyDictionary()
_multipliers: WeakKeyDictionary[Subproblem, History] = WeakKeyDictionary()


def projection_vjp(
    projection: LumpedProjection, seed: Array, functions: Sequence[fd.Function]
) -> list[Array]:
    """The derivatives of seed · values with respect to some functions. Here ∂F/∂z is diagonal."""
    return _sensitivity(projection)(seed / projection.space.nodes.mass, functions)


def subproblem_vjp(
    subproblem: Subproblem,
    solution: Array,
    seed: Array,
    functions: Sequence[fd.Function],
    choice: SolverChoice,
) -> list[Array]:
    """The derivatives of seed · solution. The inputs must be loaded as they were for the solve."""
    if isinstance(subproblem, LumpedProjection):
        return projection_vjp(subproblem, seed, functions)
    assert isinstance(subproblem, VariationalSubproblem)
    fill(subproblem.z, solution.ravel())
    multiplier = _multiplier(subproblem, seed, choice)
    sensitivity = _sensitivity(subproblem)
    boundary_values = [condition.value for condition in subproblem.dirichlet]
    if all(value.functions.isdisjoint(functions) for value in boundary_values):
        return sensitivity(-multiplier, functions)

    # The boundary values are a part of the solution, and act on the rest of it through F.
    *derivatives, in_z = sensitivity(-multiplier, [*functions, subproblem.z])
    boundary_seeds = dirichlet_mask(subproblem.bcs, seed.shape) * (seed + in_z.reshape(seed.shape))
    for value in boundary_values:
        boundary_seed = boundary_seeds[subproblem.fields.index(value.fields[0])]
        parts = projection_vjp(value, boundary_seed, functions)
        derivatives = [a + b for a, b in zip(derivatives, parts, strict=True)]
    return derivatives


def proxy_vjp(proxy: Proxy, seed: Array) -> Array:
    """A derivative with respect to a proxy's values, as one with respect to its source's."""
    if proxy.interpolation is None:
        return seed
    result, given = proxy.interpolation.createVecs()
    given.array_w[:] = seed
    proxy.interpolation.multTranspose(given, result)
    return result.array_r.copy()


def _sensitivity(subproblem: Subproblem) -> Sensitivity:
    if subproblem not in _sensitivities:
        _sensitivities[subproblem] = Sensitivity(subproblem.form, subproblem.space)
    return _sensitivities[subproblem]


def _multiplier(subproblem: VariationalSubproblem, seed: Array, choice: SolverChoice) -> Array:
    """λ, from a first guess that extrapolates those of the later steps."""
    time = float(subproblem.inputs.t)
    later = _multipliers.get(subproblem)
    if later is not None and time >= later.time:  # a new adjoint run has begun
        later = None
    guess = None if later is None else later.guess(time - later.time, subproblem.space.comm)
    try:
        multiplier = solve_transposed(subproblem.newton(_transposable(choice)), seed, guess)
    except StepFailure:
        multiplier = solve_transposed(subproblem.newton(FALLBACK), seed)
    if later is None:
        _multipliers[subproblem] = History.single(time, multiplier)
    else:
        _multipliers[subproblem] = later.pushed(time, multiplier)
    return multiplier


def _transposable(choice: SolverChoice) -> SolverChoice:
    """The paper's preconditioners have no transposes, and its layout is another."""
    if choice.phase == "paper":
        return SolverChoice("auto", "auto")
    has_own_layout = "tumor_layout" in (choice.options.get("phase") or {})
    return FALLBACK if has_own_layout else choice
