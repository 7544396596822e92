"""The methods as optax optimisers."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import InputError, is_concrete
from jaxsvi._core.struct import PyTree
from jaxsvi._numerics.autodiff import cast_like
from jaxsvi._tracing.closure import Closure
from jaxsvi.methods._training import (
    NeedsGradientFunction,
    Trainer,
    first_training_state,
    training_step,
)
from jaxsvi.methods.base import Method, State, as_called, check_method
from jaxsvi.oracle.layout import as_point
from jaxsvi.oracle.staging import stage
from jaxsvi.oracle.words import key_words
from jaxsvi.problem import Problem
from jaxsvi.sets import Set
from jaxsvi.sets.coupled import Coupled

if TYPE_CHECKING:
    import optax

_WITH_NO_FUNCTION = (
    "needs gradients at more than one point a step: call update(grads, state, params, "
    "grad_fn=...), or use a single-call method such as Popov"
)
_UNDER_A_MASK = (
    "takes gradients in a loop, but a mask or a partition hides the other parameters from it: use "
    "a method such as Extragradient, or freeze parameters by optax.freeze before it in a chain"
)
_AFTER_A_LINK = (
    "takes gradients in a loop, which a link before it in the chain cannot see: give that link as "
    "as_optax(method, transform=...)"
)


def _signs(maximise: Any, params: PyTree) -> PyTree:
    """−1 for each leaf that is maximised over, and 1 for the others."""
    mask = maximise(params) if callable(maximise) else maximise
    if not all(isinstance(flag, bool | np.bool_) for flag in jax.tree.leaves(mask)):
        raise InputError(f"maximise must hold True or False for each part, got {mask!r}")
    try:
        return jax.tree.map(lambda flag: -1 if flag else 1, jax.tree.broadcast(mask, params))
    except ValueError:
        raise InputError(
            f"maximise is {mask!r}, but params has shape {jax.tree.map(jnp.shape, params)}"
        ) from None


def _as_float(leaf: Any) -> jax.Array:
    leaf = jnp.asarray(leaf)
    return leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.astype(np.float32)


def _with_extras(function: Callable[..., Any], extras: dict[str, Any]) -> Callable[..., Any]:
    """A function of the parameters alone, given those of `update`'s extra arguments it names."""
    names = list(inspect.signature(function).parameters)[1:] if extras else []
    return functools.partial(function, **{name: extras[name] for name in names if name in extras})


def _identity(x: PyTree) -> PyTree:
    return x


def _is_masked(params: PyTree) -> bool:
    """Whether `optax.masked` or `optax.partition` has hidden some of the parameters."""
    import optax

    parts = jax.tree.leaves(params, is_leaf=lambda part: isinstance(part, optax.MaskedNode))
    return any(isinstance(part, optax.MaskedNode) for part in parts)


def _require_no_descent(transform: Any, x: PyTree) -> None:
    """A whole optimiser turns the gradient round, and the method would then climb."""
    with jax.ensure_compile_time_eval():
        ones, zeros = (
            jax.tree.map(lambda v, fill=fill: jnp.full((1,) * v.ndim, fill, v.dtype), x)
            for fill in (1, 0)
        )
        turned = jax.tree.leaves(transform.update(ones, transform.init(zeros), zeros)[0])
    if is_concrete(turned) and any((np.asarray(leaf) < 0).any() for leaf in turned):
        raise InputError(
            "transform turns the gradient round, as a whole optimiser does. Give the part before "
            "its learning rate, such as optax.scale_by_adam() for optax.adam"
        )


def as_optax(
    method: Method,
    feasible: Set | None = None,
    *,
    maximise: Any = False,
    key: Any = None,
    transform: "optax.GradientTransformation | None" = None,
) -> "optax.GradientTransformationExtraArgs":
    """A method as an optax optimiser, for min-max training on a pytree of parameters.

    Call `updates, state = opt.update(grads, state, params)` and then `optax.apply_updates`. Your
    loop draws the batches, so the method's `batch` is not used. The updates carry the step size
    and the projection, so put this last in an `optax.chain`. After a link such as clipping or Adam,
    and under a mask or a partition, each gradient of a step takes an update of its own. Give such a
    link as `transform` to keep one update for each step.

    Single-call methods (`Popov`, `ForwardReflectedBackward`, `SingleCallSEG`, `GoldenRatio`,
    `StochasticApproximation`) need `grads` alone, and `params` is where they want the next one.
    The others need one more argument to `update`:

    - `grad_fn`: `params -> grads` on this step's batch. Or `value_fn`, `params -> loss`.
    - `snapshot_grad_fn`, optionally: the same on a large batch or all the data, for
      `VarianceReducedExtragradient`.

    Further keywords of `update` go to those of these functions that name them. Each update starts
    from the `params` that it is given. `state.x` is the method's answer, such as an average. Both
    it and `params` are feasible after the first update.

    Args:
        method: One from `jaxsvi.methods` that needs neither Jacobians nor earlier batches.
        feasible: A set for the parameters; the whole space by default.
        maximise: Which parameters climb the loss: a pytree of True and False that is a prefix of
            the parameters, or a function from the parameters to one.
        key: For a method that flips coins.
        transform: An optax transformation that every gradient of the method passes through. With
            `optax.scale_by_adam()`, `Extragradient` is Extra-Adam. It has no learning rate.

    >>> import optax
    >>> from jaxsvi.methods import Popov
    >>> opt = as_optax(Popov(0.4), maximise={"x": False, "y": True})
    >>> params = {"x": jnp.ones(()), "y": jnp.ones(())}
    >>> state = opt.init(params)
    >>> @jax.jit
    ... def train(params, state):
    ...     grads = jax.grad(lambda p: (p["x"] - 2) * p["y"])(params)
    ...     updates, state = opt.update(grads, state, params)
    ...     return optax.apply_updates(params, updates), state
    >>> for _ in range(200):
    ...     params, state = train(params, state)
    >>> round(float(params["x"]), 3)
    2.0
    """
    import optax

    check_method(method)
    if isinstance(feasible, Coupled):
        raise InputError("as_optax projects, and a game's private constraints have no projection")
    region = Problem(_identity, feasible=feasible)  # type: ignore[arg-type]
    words = np.zeros(2, np.uint32) if key is None else key_words(key)

    def trainer_for(x: PyTree, transform_state: PyTree) -> Trainer:
        staged = stage(region, x)
        traced = transform and Closure.trace(transform.update, x, transform_state, x)
        return Trainer(as_called(method, staged), staged, words, traced)

    def init(params: PyTree) -> State:
        if not jax.tree.leaves(params):  # an empty partition, or `optax.tree_map_params` asking
            state: Any = as_optax(method).init(np.zeros(1, np.float32))
            memory = state._memory._replace(transform=transform and transform.init(params))
            return state._replace(x=params, _memory=memory, _warm=feasible and 0)
        _signs(maximise, params)
        x = as_point(jax.tree.map(_as_float, params), "params")
        if transform is not None:
            _require_no_descent(transform, x)
        own = transform and jax.tree.map(jnp.asarray, transform.init(x))
        return first_training_state(trainer_for(x, own), x, own, in_turns=_is_masked(params))

    def update(
        updates: PyTree = None,
        state: State = None,  # type: ignore[assignment]
        params: PyTree = None,
        *,
        grads: PyTree = None,
        grad_fn: Callable[..., PyTree] | None = None,
        value_fn: Callable[..., Any] | None = None,
        snapshot_grad_fn: Callable[..., PyTree] | None = None,
        **extras: Any,
    ) -> tuple[PyTree, State]:
        if params is None or state is None:
            raise InputError("as_optax needs the parameters: call update(grads, state, params)")
        if not jax.tree.leaves(params):
            return params, state
        trainer, signs = trainer_for(state.x, state._memory.transform), _signs(maximise, params)
        staged, is_masked = trainer.staged, _is_masked(params)
        staged.layout.conform(params, "params")
        point = jax.tree.map(_as_float, params)

        def field(grads: PyTree) -> PyTree:
            grads = staged.layout.conform(grads, "the gradient")
            return jax.tree.map(lambda sign, g: sign * g, signs, grads)

        def traced(function: Callable[..., PyTree]) -> Closure:
            """At the caller's own precision of products, which the given gradient has too."""
            as_outside = jax.default_matmul_precision(jax.config.jax_default_matmul_precision)
            gradient = as_outside(_with_extras(function, extras))
            return Closure.trace(lambda x: field(gradient(x)), point)

        if grad_fn is None and value_fn is not None:
            grad_fn = jax.grad(_with_extras(value_fn, extras))
        given = [] if grad_fn is None or is_masked else [grad_fn, snapshot_grad_fn]
        functions = [traced(function) for function in given if function is not None]
        gradient = field(grads if updates is None else updates)
        try:
            new, state, is_refused = training_step(
                trainer, state, point, gradient, functions, is_masked=is_masked
            )
        except NeedsGradientFunction:
            remedy = _UNDER_A_MASK if is_masked else _WITH_NO_FUNCTION
            raise InputError(f"{type(method).__name__} {remedy}") from None
        if is_concrete(is_refused) and is_refused:
            raise InputError(f"{type(method).__name__} {_AFTER_A_LINK}")
        changes = jax.tree.map(lambda new, old: new - old.astype(new.dtype), new, point)
        return cast_like(changes, params), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
