"""The methods inside an ordinary optax loop."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxsvi import InputError, as_optax, methods, sets
from tests.methods import loops
from tests.methods.catalogue import SETTINGS, every_method, make

SINGLE_CALL = {
    "Popov", "ForwardReflectedBackward", "SingleCallSEG", "GoldenRatio", "StochasticApproximation",
}  # fmt: skip
ADAPTIVE = {"InertialSEG", "AdaptiveSEG", "ProjectionContraction", "SingleCallSEG", "GoldenRatio"}
PARAMS = {"critic": {"w": np.float32(0.9)}, "model": np.float32([0.5, -0.7])}
MAXIMISE = {"critic": True, "model": False}


def loss(params, batch=0.0):
    w, (a, b) = params["critic"]["w"], params["model"]
    return w * (a - b - batch) + 0.25 * (a**2 + (b + 5) ** 2 - w**2)


def field(k, x):
    w, a, b = x
    return np.array([b - a + 0.5 * w, w + 0.5 * a, 0.5 * (b + 5) - w])


def flat(params):
    return jnp.hstack(jax.tree.leaves(params))


def train(opt, batches, extras, params=PARAMS):
    """The parameters and the state after each step."""

    def step(carry, batch):
        params, state = carry
        updates, state = opt.update(jax.grad(loss)(params, batch), state, params, **extras(batch))
        params = optax.apply_updates(params, updates)
        return (params, state), (flat(params), state)

    return jax.lax.scan(step, (params, opt.init(params)), batches)[1]


def with_grad_fn(batch):
    return {"grad_fn": lambda params: jax.grad(loss)(params, batch)}


@every_method
def test_training_takes_the_methods_own_steps(name):
    method = make(name, **({"probability": 1.0} if "Variance" in name else {}))
    opt = as_optax(method, sets.Box(-1.0, 1.0), maximise=MAXIMISE)
    params, states = train(
        opt, np.zeros(10), (lambda _: {}) if name in SINGLE_CALL else with_grad_fn
    )
    options = {"refreshes": [True] * 10, "p": 1} if "Variance" in name else {}
    start, first = np.hstack(jax.tree.leaves(PARAMS)).astype(float), SETTINGS[name]["step_size"]
    loop = getattr(loops, name)(field, lambda x: np.clip(x, -1, 1), start, first, **options)
    expected = [next(loop)[0] for _ in range(10)]
    np.testing.assert_allclose(jax.vmap(flat)(states.x), expected, atol=1e-5)
    assert abs(params).max() <= 1 + 1e-6
    if name not in SINGLE_CALL:
        np.testing.assert_allclose(params, expected, atol=1e-5)


def test_a_chain_with_value_fn_reaches_the_saddle_from_outside_the_set():
    method = methods.Extragradient(optax.linear_schedule(0.5, 0.2, 100))
    feasible = sets.Polyhedron(A=[[0.0, 0.0, -1.0]], b=[-1.0])
    opt = optax.chain(optax.zero_nans(), as_optax(method, feasible, maximise=lambda _: MAXIMISE))
    params, _ = train(opt, np.zeros(200), lambda _: {"value_fn": loss, "value": 0.0})
    np.testing.assert_allclose(params[-1], [-0.4, 0.8, 1], atol=1e-5)


def test_snapshots_of_the_whole_data_remove_the_batches_noise():
    opt = as_optax(methods.VarianceReducedExtragradient(0.15, 0.3), maximise=MAXIMISE)
    batches = np.random.default_rng(0).normal(size=400)
    params, _ = train(
        opt, batches, lambda b: with_grad_fn(b) | {"snapshot_grad_fn": jax.grad(loss)}
    )
    np.testing.assert_allclose(field(0, params[-1]), 0, atol=1e-4)


def test_updates_have_the_dtype_of_the_parameters():
    opt, params = as_optax(methods.Extragradient(0.25)), jnp.ones((), jnp.bfloat16)
    updates, _ = opt.update(params, opt.init(params), params, grad_fn=lambda params: params)
    assert updates.dtype == jnp.bfloat16 and updates == -0.1875


def test_steps_too_small_for_half_precision_add_up():
    opt, params = as_optax(methods.ForwardReflectedBackward(1e-3)), jnp.ones((), jnp.bfloat16)
    state, update = opt.init(params), jax.jit(opt.update)
    for _ in range(100):
        updates, state = update(jnp.ones_like(params), state, params)
        params = optax.apply_updates(params, updates)
    assert float(params) == pytest.approx(0.9, abs=4e-3)


def bowl(params, t=3.0):
    return jnp.sum((params - t) ** 2) / 2


def descend(opt, params, steps, between=lambda params: params, **extras):
    """The last parameters and state of a loop on `bowl`, which may move the parameters."""

    def step(carry, _):
        params, state = carry
        updates, state = opt.update(jax.grad(bowl)(params), state, params, value_fn=bowl, **extras)
        return (between(optax.apply_updates(params, updates)), state), None

    params = jnp.asarray(params)
    return jax.lax.scan(step, (params, opt.init(params)), length=steps)[0]


@pytest.mark.parametrize("function", [{"value_fn": bowl}, {"grad_fn": jax.grad(bowl)}])
def test_extra_arguments_reach_the_functions_that_name_them(function):
    opt, params = as_optax(methods.Extragradient(0.5)), jnp.zeros(())
    extras = {"t": 8.0, "value": 0.0, "unused": None}
    updates, _ = opt.update(jnp.float32(-8), opt.init(params), params, **function, **extras)
    assert updates == 2  # half of the gradient at 4


def test_the_gradient_may_be_named_as_optax_names_it():
    opt, params = as_optax(methods.StochasticApproximation(0.5)), jnp.zeros(())
    for name in ("updates", "grads"):
        assert opt.update(**{name: 2.0}, state=opt.init(params), params=params)[0] == -1


@every_method
@pytest.mark.parametrize("decay", [1.0, 3.0])
def test_weight_decay_earlier_in_a_chain_moves_the_optimum(name, decay):
    opt = optax.chain(optax.add_decayed_weights(decay), as_optax(make(name, step_size=0.1)))
    slack = 0.03 if name == "AnchoredExtragradient" else 1e-4  # whose error is O(1/k)
    assert float(descend(opt, 0.0, 400)[0]) == pytest.approx(3 / (1 + decay), abs=slack)


def in_chain(link, method, loss, params, steps, **options):
    """The parameters after each update, and the last answer."""
    opt = optax.chain(link, as_optax(method, **options))

    def step(carry, _):
        params, state = carry
        updates, state = opt.update(jax.grad(loss)(params), state, params, value_fn=loss)
        params = optax.apply_updates(params, updates)
        return (params, state), flat(params)

    params = jax.tree.map(jnp.float32, params)
    (_, state), path = jax.lax.scan(step, (params, opt.init(params)), length=steps)
    return np.asarray(path), flat(state[1].x)


FREEZE_B = optax.freeze({"a": False, "b": True})


@pytest.mark.parametrize("name", sorted(set(SETTINGS) - {"AnchoredExtragradient"}))
def test_a_frozen_parameter_stays(name):
    def coupled(p):
        return (p["a"] - 2) ** 2 / 2 + (p["b"] - 5) ** 2 / 2 + p["a"] * p["b"] / 5

    path, _ = in_chain(FREEZE_B, make(name, step_size=0.3), coupled, {"a": 0, "b": 1}, 200)
    assert (path[:, 1] == 1).all()
    np.testing.assert_allclose(path[-1], [1.8, 1], atol=1e-4)


def test_so_does_one_whose_first_gradient_is_zero():
    def product(p):
        return (p["a"] * p["b"] - 2) ** 2 / 2

    path, _ = in_chain(FREEZE_B, methods.Extragradient(0.3), product, {"a": 0, "b": 1}, 100)
    np.testing.assert_allclose(path[1:, 1], 1, rtol=1e-6)
    np.testing.assert_allclose(path[-1], [2, 1], atol=1e-4)


@pytest.mark.parametrize("name", ["Extragradient", "InertialSEG", "ForwardBackwardForward"])
def test_a_link_that_alters_gradients_sees_every_one_of_them(name):
    def clipped(k, x):
        return field(k, x) / max(np.linalg.norm(field(k, x)), 1)

    link, start = optax.clip_by_global_norm(1.0), np.hstack(jax.tree.leaves(PARAMS)).astype(float)
    updates = 20 + (name != "Extragradient")  # their first call is not at the parameters
    _, answer = in_chain(link, make(name), loss, PARAMS, updates, maximise=MAXIMISE)
    loop = getattr(loops, name)(clipped, lambda x: x, start, SETTINGS[name]["step_size"])
    np.testing.assert_allclose(answer, [next(loop)[0] for _ in range(10)][-1], atol=1e-5)


def test_clipping_bounds_the_steps_on_a_steep_loss():
    link = optax.clip_by_global_norm(1.0)
    path, _ = in_chain(link, methods.Extragradient(0.1), lambda x: 500 * x**2, 1.0, 6)
    np.testing.assert_allclose(path[:, 0], [0.9, 0.9, 0.8, 0.8, 0.7, 0.7], rtol=1e-5)


def test_extra_adam_converges_on_a_bilinear_game():
    link, start = optax.scale_by_adam(b1=0.0), {"x": 1, "y": 1}
    game = methods.Extragradient(0.05), lambda p: p["x"] * p["y"], start, 2000
    with jax.numpy_dtype_promotion("standard"):  # which optax's Adam needs
        _, answer = in_chain(link, *game, maximise={"x": False, "y": True})
    assert abs(answer).max() < 1e-2


@pytest.mark.parametrize("name", ["Extragradient", "LineSearchExtragradient"])
def test_a_gradient_that_a_link_rids_of_nans_stays_so(name):
    def norm_at_zero(p):
        return (p["a"] - 2) ** 2 / 2 + jnp.sqrt(p["b"] ** 2)

    path, _ = in_chain(optax.zero_nans(), make(name), norm_at_zero, {"a": 0, "b": 0}, 200)
    np.testing.assert_allclose(path[-1], [2, 0], atol=1e-4)


@pytest.mark.parametrize("name", ["Extragradient", "VarianceReducedExtragradient"])
def test_rounding_at_a_warm_start_is_not_taken_for_a_link(name):
    opt, params = as_optax(make(name, step_size=0.3)), jnp.array([3.0, 3.0])
    rounding = jnp.array([2e-7, -1e-7])
    updates, state = opt.update(rounding, opt.init(params), params, value_fn=bowl)
    assert abs(updates).max() < 1e-6 and state.count == 1


@pytest.mark.parametrize("name", ["VarianceReducedExtragradient", "LineSearchSEG"])
def test_gradients_in_a_loop_that_the_links_cannot_reach_are_refused(name):
    link = optax.clip_by_global_norm(1.0)
    assert np.isnan(in_chain(link, make(name), loss, PARAMS, 2, maximise=MAXIMISE)[0]).all()
    opt = optax.chain(link, as_optax(make(name)))
    with pytest.raises(InputError, match=f"{name} .* transform="):
        opt.update(jax.grad(loss)(PARAMS), opt.init(PARAMS), PARAMS, value_fn=loss)


def test_clipping_that_has_not_yet_acted_still_bounds_the_step():
    """The first gradient is ½, and the one ahead is −49.5."""
    link = optax.clip_by_global_norm(1.0)
    path, _ = in_chain(link, methods.Extragradient(0.1), lambda x: 500 * x**2, 5e-4, 2)
    np.testing.assert_allclose(path[:, 0], [-0.0495, 0.1005], rtol=1e-5)


def test_without_a_link_such_a_step_only_waits_for_one_update():
    def steep_below_zero(x):
        return jnp.where(x > 0, x**2, 9 * x**2) / 2

    path, _ = in_chain(optax.identity(), methods.Extragradient(1.5), steep_below_zero, 1.0, 2)
    np.testing.assert_allclose(path[:, 0], [-0.5, 7.75], rtol=1e-6)


@pytest.mark.parametrize("name", ["Extragradient", "InertialSEG", "LineSearchSEG", "Popov"])
def test_every_gradient_passes_through_a_transform(name):
    def clipped(k, x):
        return field(k, x) / max(np.linalg.norm(field(k, x)), 1)

    options = {"maximise": MAXIMISE, "transform": optax.clip_by_global_norm(1.0)}
    _, answer = in_chain(optax.identity(), make(name), loss, PARAMS, 10, **options)
    start = np.hstack(jax.tree.leaves(PARAMS)).astype(float)
    loop = getattr(loops, name)(clipped, lambda x: x, start, SETTINGS[name]["step_size"])
    np.testing.assert_allclose(answer, [next(loop)[0] for _ in range(10)][-1], atol=1e-5)


@jax.numpy_dtype_promotion("standard")  # which optax's Adam needs
def test_extra_adam_updates_its_moments_with_both_gradients():
    """Against Algorithm 4 of Gidel and others, "A variational inequality perspective on GANs"."""
    x, moments, count = np.hstack(jax.tree.leaves(PARAMS)).astype(float), np.zeros((2, 3)), 0
    decays = np.array([[0.5], [0.9]])
    for _ in range(10):
        ahead = x
        for count in (count + 1, count + 2):  # noqa: B020
            moments = decays * moments + (1 - decays) * field(0, ahead) ** np.array([[1], [2]])
            mean, square = moments / (1 - decays**count)
            ahead = x - 0.1 * mean / np.sqrt(square)
        x = ahead
    options = {"maximise": MAXIMISE, "transform": optax.scale_by_adam(0.5, 0.9)}
    _, answer = in_chain(optax.identity(), methods.Extragradient(0.1), loss, PARAMS, 10, **options)
    np.testing.assert_allclose(answer, x, atol=1e-5)
    with pytest.raises(InputError, match="scale_by_adam"):
        jax.jit(as_optax(methods.Extragradient(), transform=optax.adam(0.1)).init)(PARAMS)


@pytest.mark.parametrize("name", ["Extragradient", "InertialSEG", "Popov"])
def test_two_partitions_solve_a_game_together(name):
    parts = {"up": as_optax(make(name), maximise=True), "down": as_optax(make(name))}
    parts["unused"] = as_optax(make(name), transform=optax.clip(1.0))
    opt = optax.partition(parts, {"critic": "up", "model": "down"})
    params, _ = train(opt, np.zeros(1500), with_grad_fn)
    np.testing.assert_allclose(field(0, params[-1]), 0, atol=1e-3)


def test_a_mask_leaves_the_other_parameters_alone():
    frozen, opt = {"critic": True, "model": False}, as_optax(methods.Extragradient(0.5))
    params, _ = train(
        optax.selective_transform(opt, freeze_mask=frozen), np.zeros(200), with_grad_fn
    )
    np.testing.assert_allclose(params[-1], [0.9, -1.8, -3.2], atol=1e-5)
    opt = optax.selective_transform(as_optax(make("LineSearchSEG")), freeze_mask=frozen)
    with pytest.raises(InputError, match="a mask or a partition"):
        train(opt, np.zeros(1), with_grad_fn)


@pytest.mark.parametrize("feasible", [None, sets.Polyhedron(A=[[1.0, 1.0, 1.0]], b=[9.0])])
def test_optax_can_map_over_the_parameters_in_the_state(feasible):
    opt = as_optax(methods.InertialSEG(), feasible, transform=optax.trace(0.5))
    state = optax.tree_map_params(opt, lambda leaf: leaf + 1, opt.init(PARAMS))
    np.testing.assert_allclose(flat(state.x), flat(PARAMS) + 1)
    np.testing.assert_array_equal(flat(optax.tree.get(state._memory.transform, "trace")), 1)
    assert jax.tree.structure(state) == jax.tree.structure(opt.init(PARAMS))


@every_method
def test_parameters_that_the_loop_projects_or_reloads_are_followed(name):
    opt = as_optax(make(name, step_size=0.1))
    params, state = descend(opt, [0.0, 0.0], 400, lambda params: params.at[0].min(1.0))
    np.testing.assert_allclose(params, [1, 3], atol=0.1 if "Anchored" in name else 1e-4)

    # A loss that is least at the reloaded parameters leaves only momentum to move them.
    reloaded = jnp.array([-50.0, 50.0])
    updates, _ = jax.jit(
        lambda: opt.update(0 * params, state, reloaded, value_fn=bowl, t=reloaded)
    )()
    assert np.abs(updates).max() < 2


@pytest.mark.parametrize("name", sorted(set(SETTINGS) - ADAPTIVE))
def test_an_injected_step_size_acts_at_once(name):
    opt = optax.inject_hyperparams(lambda rate: as_optax(make(name, step_size=rate)))(rate=0.0)
    start = jnp.zeros(())

    @jax.jit
    def update(rate, state):
        state.hyperparams["rate"] = rate
        return opt.update(jax.grad(bowl)(start), state, start, value_fn=bowl)

    still, state = update(jnp.float32(0), opt.init(start))
    moved, _ = update(jnp.float32(0.1), state)
    assert still == 0 and moved > 0.1


@pytest.mark.parametrize("name", sorted(set(SETTINGS) - SINGLE_CALL))
def test_a_missing_grad_fn_is_asked_for(name):
    opt = as_optax(make(name))
    with pytest.raises(InputError, match=f"{name} needs .* grad_fn="):
        opt.update(PARAMS, opt.init(PARAMS), PARAMS)


def test_misuse_is_named():
    opt = as_optax(methods.Popov())
    state = opt.init(PARAMS)
    with pytest.raises(InputError, match="needs the parameters"):
        opt.update(PARAMS, state)
    with pytest.raises(InputError, match="the gradient has shape"):
        opt.update(PARAMS["model"], state, PARAMS)
    with pytest.raises(InputError, match="maximise is"):
        as_optax(methods.Popov(), maximise={"critic": True}).init(PARAMS)
    with pytest.raises(InputError, match="True or False"):
        as_optax(methods.Popov(), maximise="critic").init(PARAMS)
    with pytest.raises(InputError, match="expected a method"):
        as_optax(methods.Popov)
    newton = as_optax(methods.Newton())
    with pytest.raises(InputError, match="Jacobians"):
        newton.update(PARAMS, newton.init(PARAMS), PARAMS, value_fn=loss)
