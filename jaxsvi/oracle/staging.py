"""A problem made ready for compiled code: checked, traced, and flat."""

import enum
import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxsvi._core.checks import InputError, is_concrete
from jaxsvi._core.jax_internals import eval_context, is_top_level
from jaxsvi._core.struct import PyTree, Struct, static
from jaxsvi._linear.backend import Dense
from jaxsvi._linear.host import DenseOnHost
from jaxsvi._linear.maps import Linear, matrix_of
from jaxsvi._linear.splitting import Splitting
from jaxsvi._linear.system import DENSE_UP_TO, MOST_DENSE, Options
from jaxsvi._numerics.philox import generator
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.dependence import Label, follow, has_solves, hides_kinks
from jaxsvi._tracing.primitives import CONTRACTION, LOOP
from jaxsvi._tracing.program import Op, advance, has_jvp, is_float
from jaxsvi.noise import Distribution
from jaxsvi.oracle.affinity import affine_sources, check_affine
from jaxsvi.oracle.costs import Costs, OfCosts, within_domain
from jaxsvi.oracle.data import require_kept
from jaxsvi.oracle.lanes import sample_lanes
from jaxsvi.oracle.layout import Layout, as_point
from jaxsvi.oracle.sources import Source, or_with_threefry, require_repeatable, stage_source
from jaxsvi.oracle.words import probe_words
from jaxsvi.problem import Problem, is_source
from jaxsvi.sets import Set
from jaxsvi.sets.constraints import Constraints
from jaxsvi.sets.coupled import Coupled, set_at
from jaxsvi.sets.custom import stage_set

_COLUMN_NUMBERS = 2**23  # in one array, of the columns of a Jacobian that are made at once
_DENSE_SHARE = 0.1  # of the entries of a Jacobian
_LIGHT = 2**20  # numbers in a Jacobian's arithmetic; about a millisecond of it, unoptimised


class Widths(NamedTuple):
    """The ramps of `oracle.relaxation`, by entry of every comparison."""

    edge: jax.Array
    steepness: jax.Array
    lean: jax.Array

    @property
    def are_steep(self) -> jax.Array:
        """Whether a ramp stands for a jump of the mean operator itself."""
        return (self.steepness > 1).any()


class Secants(enum.Enum):
    """Whether derivatives need secants, for a slope that autodiff misses."""

    NONE = enum.auto()
    SUSPECTED = enum.auto()
    NEEDED = enum.auto()


class Margins(Struct):
    """The comparisons of a relaxed operator, to measure how wide their ramps should be."""

    problem: Any  # a `Staged` whose operator gives all their margins, for one draw
    sizes: tuple[int, ...] = static()
    random: tuple[bool, ...] = static()  # whether each depends on the draw
    may_rest: tuple[bool, ...] = static()  # whether it may stay at 0 while x moves


class Staged(Struct):
    """A problem for points of one layout. Every number that it depends on is a leaf.

    It has no `mean` or `solution`, so no method can read them.
    """

    operator: Closure
    sources: list[Source]
    feasible: Set
    layout: Layout = static()
    leaves: tuple[int, ...] = static()  # how many each source's draw has
    affine: tuple[bool, ...] = static()
    sampling: str = static()
    mesh: Mesh | None = static(default=None)
    coupling: Closure | None = None  # of a `Coupled` set, whose common part `feasible` then is
    # Whether the call is outside every JAX transformation. Python then runs the loop of `solve`,
    # whose programs compile sooner if they leave small interior-point solves to NumPy.
    eager: bool = static(default=False)

    scenarios: int = static(default=0)  # that the operator sums over: see `oracle.tables`
    may_jump: bool = static(default=False)  # whether draws jump in x where autodiff cannot see
    has_solves: bool = static(default=False)  # whether the operator calls `solve`
    # The last arguments of an operator from `oracle.relaxation`, for its values and for its slopes.
    widths: Widths | tuple[()] = ()
    slope_widths: Widths | tuple[()] = ()
    margins: Margins | None = None
    secants: Secants = static(default=Secants.NONE)
    costs: Costs | None = None  # those behind the operator, if a builder made it
    is_gradient: bool = static(default=False)  # of one cost, so that a step should go downhill
    is_convex: bool = static(default=False)  # that cost, and smooth, as its arithmetic shows
    hides_kinks: bool = static(default=False)  # that cost, where no comparison shows them
    forced: Any = None  # the slacks that the set forces to 0: see `oracle.smoothing`

    # A problem from `oracle.smoothing` has this.
    smoothing = None  # type: Any

    @property
    def set_rows(self) -> int:
        """How many rows, at the end, state the user's set."""
        return 0

    @property
    def noisy(self) -> bool:
        return bool(self.sources)

    @property
    def point(self) -> list[int]:
        """The variables of x in the operator's program."""
        return self.operator.arguments[: len(self.layout.shapes)]

    @property
    def for_slopes(self) -> Self:
        """With ramps that are wide enough for a sample to show the slope of the mean."""
        return self._replace(widths=self.slope_widths)

    @property
    def without_operator(self) -> Self:
        """For work on the set alone, which is then compiled once for all problems on that set."""
        return self._replace(
            **dict.fromkeys(["operator", "margins", "costs"]),
            **dict.fromkeys(["sources", "leaves", "affine", "widths", "slope_widths"], ()),
            **dict.fromkeys(["scenarios", "may_jump", "has_solves"], False),
            **dict.fromkeys(["is_gradient", "is_convex", "hides_kinks"], False),
            **{"sampling": "", "secants": Secants.NONE},
        )

    def with_widths(self, widths: Any) -> Self:
        """With these ramps, for values and for slopes alike."""
        return self._replace(widths=widths, slope_widths=widths)

    @property
    def variables(self) -> tuple[tuple[int, ...], ...]:
        """Each source's variables in the operator's program."""
        drawn = iter(self.operator.arguments[len(self.layout.shapes) :])
        return tuple(tuple(itertools.islice(drawn, count)) for count in self.leaves)

    @property
    def drawn(self) -> tuple[int, ...]:
        """Those of all the sources."""
        return sum(self.variables, ())

    def shapes_of(self, arguments: Iterable[int]) -> list[jax.ShapeDtypeStruct]:
        """The shapes of those of these arguments of the operator that are no part of x."""
        avals = [self.operator.program.avals[v] for v in arguments if v not in self.point]
        return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]

    @property
    def exact_means(self) -> list[bool]:
        """For each source, whether a large batch's mean is drawn straight from its law."""
        return [
            affine and self.sampling == "auto" and getattr(source, "_exact_from", None) is not None
            for source, affine in zip(self.sources, self.affine, strict=True)
        ]

    @property
    def is_affine_in_x(self) -> bool:
        return Label.CURVED not in follow(self.operator.program, self.point).results

    @property
    def per_draw(self) -> list[Op]:
        """The operations that must run for every draw."""
        drawn = {v for vs, a in zip(self.variables, self.affine, strict=True) if not a for v in vs}
        program = self.operator.program
        known = dict.fromkeys({*program.inputs, *program.literals} - drawn)
        return advance(program.ops, known, lambda op, *_: [None] * len(op.outputs))

    @property
    def width(self) -> int:
        """The size of the largest array made for one draw."""
        made = [*self.drawn, *(v for op in self.per_draw for v in op.outputs)]
        return max((math.prod(self.operator.program.avals[v].shape) for v in made), default=1)

    @property
    def is_light(self) -> bool:
        """Whether a solve takes far less time than it takes to optimise one."""
        if self.has_solves:
            return True
        program, size = self.operator.program, self.layout.size
        made = sum(math.prod(program.avals[v].shape) for op in program.ops for v in op.outputs)
        given = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(self))
        hidden_work = any(op.rule is LOOP for op in program.ops)
        return all(self.exact_means) and not hidden_work and size * made + given <= _LIGHT

    @property
    def differentiable(self) -> bool:
        """Whether forward-mode autodiff can pass through the operator and the projection."""
        parts = jax.tree.leaves(self.feasible, is_leaf=lambda part: isinstance(part, Closure))
        return all(has_jvp(p.program.ops) for p in [self.operator, *parts] if type(p) is Closure)

    @property
    def system(self) -> Options:
        """How to solve with the Jacobian. Each of its columns may cost a pass over the draws."""
        dense_up_to, at_once = (DENSE_UP_TO, DENSE_UP_TO) if all(self.affine) else (64, 32)
        if self.scenarios > 1:
            program = self.operator.program
            widest = max(program.avals[v].size for v in program.depends_on(self.point))
            at_once = min(at_once, max(_COLUMN_NUMBERS // widest, 1))
            dense_up_to = dense_up_to if at_once >= 32 else 64
        options = Options(dense_up_to, at_once if self.differentiable else None, self.accuracy == 0)
        # Outside `jit` it goes to the host in any case, and there its zeros can be left out.
        stays = self.layout.size > DENSE_UP_TO and not self.eager and self.is_dense
        return options._replace(written_up_to=MOST_DENSE) if stays else options

    @property
    def is_dense(self) -> bool:
        """Whether x meets a matrix about as large as the Jacobian, and that is not too large."""
        program, size = self.operator.program, self.layout.size
        moving = program.depends_on(self.point)
        products = (op for op in program.ops if op.rule is CONTRACTION and op.outputs[0] in moving)
        most = max((program.avals[v].size for op in products for v in op.inputs), default=0)
        return size <= MOST_DENSE and most >= _DENSE_SHARE * size**2

    def splitting_at(self, mean: Linear, x: jax.Array) -> Splitting | None:
        """That of a dense affine operator on a box, whose cheap mean this is; else None."""
        is_affine = self.is_affine_in_x and self.differentiable and self.smoothing is None
        if not (is_affine and self.accuracy == 0 and self.system.suits_iteration and self.is_dense):
            return None
        return Splitting.for_batch(matrix_of(jax.linearize(mean, x)[1], x, len(x)), x)

    def backend(self, *, guesses_in_batch: bool = False) -> Dense:
        """What solves its dense linearised problems."""
        return DenseOnHost() if self.eager else Dense(guesses_in_batch)

    @property
    def constraints(self) -> Constraints | None:
        """The set by its bounds and rows, if it has such a form."""
        return self.feasible._constraints(self._origin)

    @property
    def has_closed_form(self) -> bool:
        """Whether a projection costs only a few passes over the point."""
        return self.feasible._has_closed_form(self._origin)

    @property
    def _origin(self) -> PyTree:
        return self.layout.unravel(jnp.zeros(self.layout.size, self.layout.dtype))

    def at(self, x: jax.Array, noise: list[Any]) -> jax.Array:
        """f(x, ξ), from the leaves of one draw."""
        return self.layout.ravel(self.operator(self.layout.unravel(x), [*noise, *self.widths]))

    def affordable(self, count: int, numbers: int) -> int:
        """That many draws for a probe, or fewer if an array over them would pass `numbers`."""
        return max(min(count, numbers // self.width), 1)

    def draws(self, seed: jax.Array, count: int) -> list[jax.Array]:
        """The leaves of a few draws, along a first axis. For probes, not for means."""
        lanes = []
        for number, source in enumerate(self.sources):
            if isinstance(source, Distribution):
                words = probe_words(seed, number, (*source._word_shape, count))[..., 0]
                lanes += jax.tree.leaves(source._draws(words, self.layout.dtype))
            else:
                lanes += sample_lanes(source, probe_words(seed, number, (count,)))
        leaves = [jnp.moveaxis(leaf, -1, 0) for leaf in lanes]
        return [leaf.astype(self.layout.dtype) if is_float(leaf) else leaf for leaf in leaves]

    def warm_start(self, x: Any) -> Any:
        return self.feasible._warm_start(self.layout.unravel(x))

    def project(self, x: jax.Array, warm: Any) -> tuple[jax.Array, Any]:
        y, warm = self.feasible._project_from(self.layout.unravel(x), warm)
        return self.layout.ravel(y), warm

    def enter(self, x: jax.Array) -> tuple[jax.Array, Any]:
        """A feasible start for a user's point, and the projection's warm start there."""
        return self.project(x, self.warm_start(x))

    def restored(self, x: jax.Array) -> jax.Array:
        """A point at which the operator may be called, for one that meets all that is linear."""
        return x

    def condition(self, x: jax.Array, mean: jax.Array) -> jax.Array:
        """What must vanish, or be normal to the set, at a solution, from the operator's mean."""
        return mean

    def condition_terms(self, x: jax.Array, mean: Any, terms: Any, sizes: Any) -> jax.Array:
        """The size of the terms of `condition`, from those of the mean and what x counts as."""
        return terms

    def pooled(self, sizes: jax.Array) -> jax.Array:
        """For each coordinate, the largest of the sizes of those that the set ties it to."""
        return self.layout.ravel(self.feasible._pooled(self.layout.unravel(sizes)))

    def residual(self, x: jax.Array, g: jax.Array, warm: Any) -> jax.Array:
        """x − Π(x − g)."""
        x, g = self.layout.unravel(x), self.layout.unravel(g)
        warm = warm if self.coupling is None else None
        return self.layout.ravel(self._set_at(x)._residual(x, g, warm))

    def gap(self, x: jax.Array, g: jax.Array) -> jax.Array:
        x, g = self.layout.unravel(x), self.layout.unravel(g)
        return self._set_at(x)._gap(x, g)

    def _set_at(self, x: PyTree) -> Set:
        return self.feasible if self.coupling is None else set_at(self.feasible, self.coupling, x)

    @property
    def accuracy(self) -> float:
        """The projection's relative error."""
        return self.feasible._accuracy(self.layout.dtype)


class _Operator(Struct):
    """A user's operator or mean, taking the noise as a list of leaves, its result checked."""

    function: Any
    layout: Layout = static()
    noise: Any = static()
    name: str = static()

    def __call__(self, x: PyTree, leaves: list[Any]) -> PyTree:
        noise = [self.noise.unflatten(leaves)] if leaves else []
        return self.layout.conform(self.function(x, *noise), f"the value of {self.name}")


def stage_mean(problem: Problem, layout: Layout) -> Closure | None:
    """The problem's exact F, for scoring, as a closure of a point and an empty list."""
    if problem.mean is None:
        return None
    return Closure.trace(_Operator(problem.mean, layout, None, "mean"), layout.example, [])


def starting_point(problem: Problem, x0: PyTree) -> PyTree:
    """x0, or the problem's own start, as float arrays."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a jaxsvi.Problem, got {type(problem).__name__}")
    if x0 is None and problem.start is None:
        raise InputError("give a start x0: it also tells the shape and dtype of the answer")
    return as_point(problem.start if x0 is None else x0)


def stage_for_solve(problem: Problem, x: PyTree, mesh: Mesh | None = None) -> Staged:
    """`stage`, marked `eager` if the call is outside every transformation and every mesh."""
    is_plain = mesh is None and not jax.sharding.get_abstract_mesh().explicit_axes
    return stage(problem, x, mesh)._replace(eager=is_plain and is_top_level())


def stage(problem: Problem, x: PyTree, mesh: Mesh | None = None) -> Staged:
    """Check a problem against a point from `as_point`, and trace its functions."""
    layout = Layout.of(x)
    # An operator whose draw is a key may itself need another generator.
    traced = functools.partial(_traced, problem, layout)
    pairs, function, operator = or_with_threefry(traced, generator())
    leaves = jax.tree.leaves([shapes for _, shapes in pairs])
    feasible, coupling = problem.feasible, None
    if isinstance(given_set := feasible, Coupled):
        feasible, coupling = given_set.common, given_set.traced_limits(layout.example)
    staged = Staged(
        operator,
        [source for source, _ in pairs],
        stage_set(feasible, layout.example),
        layout,
        tuple(len(jax.tree.leaves(shapes)) for _, shapes in pairs),
        (),
        problem.sampling,
        mesh,
        coupling,
    )
    require_repeatable(operator, "the operator")
    for source, variables in zip(staged.sources, staged.variables, strict=True):
        require_kept(operator, source, variables)
    staged = staged._replace(affine=affine_sources(operator.program, staged.variables))
    if problem.affine_in_noise and not all(staged.affine) and all(map(is_float, leaves)):
        staged = _on_promise(staged, x)
    if isinstance(problem.operator, OfCosts):
        staged = _of_costs(staged, function, leaves)
    program = staged.operator.program
    if staged.noisy:
        paths = follow(program, staged.point, staged.drawn)
        staged = staged._replace(may_jump=any(map(paths.is_random, paths.steps)))
    return staged._replace(has_solves=has_solves(program))


def _of_costs(staged: Staged, function: _Operator, draw: list) -> Staged:
    """With the costs behind the operator, and a guard on their domain."""
    costs = Costs.of(function.function, staged.layout, function.noise, draw)
    if (guarded := within_domain(function.function, costs)) is not None:
        # The guard is no part of the gradient, so it leaves the noise as affine as it was.
        operator = Closure.trace(function._replace(function=guarded), staged.layout.example, draw)
        staged = staged._replace(operator=operator)
    is_gradient = costs.players == 1 and Label.STOPPED not in costs.labels
    is_hidden = costs.players == 1 and hides_kinks(staged.operator.program, staged.point)
    staged = staged._replace(is_gradient=is_gradient, is_convex=is_gradient and costs.is_convex)
    return staged._replace(costs=costs, hides_kinks=is_hidden)


def _traced(problem: Problem, layout: Layout, generator: Any) -> tuple[list, _Operator, Closure]:
    """Each source with its shapes, and the operator before and after tracing."""
    given, outline = jax.tree.flatten(problem.noise, is_leaf=is_source)
    pairs = [stage_source(source, layout.dtype, generator) for source in given]
    leaves, noise = jax.tree.flatten(jax.tree.unflatten(outline, [shapes for _, shapes in pairs]))
    function = _Operator(problem.operator, layout, noise, "the operator")
    try:
        return pairs, function, Closure.trace(function, layout.example, leaves)
    except TypeError as error:
        if "positional argument" not in str(error):
            raise
        form = "(x, xi) with noise" if leaves else "(x) without noise"
        raise InputError(f"the operator is called as operator{form}: {error}") from error


def _on_promise(staged: Staged, x: PyTree) -> Staged:
    """Test a promise of affinity that the arithmetic does not prove. Untested, it goes unused."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.manual_axes or mesh.explicit_axes or not is_concrete((staged.operator, staged.sources)):
        return staged
    with eval_context():
        layout = staged.layout
        point = layout.ravel(x) if is_concrete(x) else jnp.ones(layout.size, layout.dtype)
        check_affine(staged.at, point, staged.draws(jnp.zeros(2, jnp.uint32), 32))
    return staged._replace(affine=(True,) * len(staged.affine))
