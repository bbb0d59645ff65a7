"""`fit`, on soft thresholding, whose solution is b − weight."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax.learning import FitError, Iterate, UnrolledAFBA, fit

B = np.array([2.0, 3.0, 4.0, 5.0, 6.0])
GAPS = np.array([0.5, 0.75, 1.0, 1.25, 1.5])
DATA = B, B - GAPS


def shrink(weight, sample):
    return afba.Problem(f=fn.L1(weight), h=fn.SquaredL2(center=sample[0]))


def error(solution, sample):
    return (solution.x - sample[1]) ** 2


def steps(solution, _):
    return solution.steps * 1.0


def test_minibatch_updates_match_the_closed_form(capsys):
    data = tuple(a.astype(np.float32) for a in DATA)
    weight, losses = fit(
        shrink, error, np.float32(0.2), data, optax.sgd(0.1), epochs=2, batch_size=3
    )
    expected, history, generator = 0.2, [], np.random.default_rng(0)
    for _ in range(2):
        for gaps in np.split(GAPS[generator.permutation(5)], [3]):
            history.append(np.mean((expected - gaps) ** 2))
            expected -= 0.2 * np.mean(expected - gaps)
    assert weight.dtype == np.float32 and "4/4" in capsys.readouterr().err
    np.testing.assert_allclose([weight, *losses], np.r_[expected, history], rtol=2e-3)


def test_each_sample_starts_from_its_own_last_solution():
    method = afba.AFBA(gamma1=0.1)
    _, losses = fit(shrink, steps, 0.2, DATA, optax.sgd(0.0), epochs=2, batch_size=2, method=method)
    assert losses[:3].min() > 50 and losses[3:].max() == 0


def test_a_line_search_backs_away_from_failed_solves():
    # The first trial step makes the weight negative, and the second is exact.
    search = optax.scale_by_backtracking_linesearch(5, decrease_factor=0.5)
    optimizer = optax.chain(optax.sgd(1.0), search)
    weight, _ = fit(shrink, error, 0.9, (B, B - 0.1), optimizer, epochs=1)
    np.testing.assert_allclose(weight, 0.1, atol=1e-5)


def exact_loss(weights):
    return jnp.mean((weights["a"] + weights["b"] - GAPS) ** 2)


def follow(optimizer, parameters, extras):
    """Five updates as Optax documents them, on the closed form of the loss."""
    state = optimizer.init(parameters)
    for _ in range(5):
        value, grad = jax.value_and_grad(exact_loss)(getattr(parameters, "fast", parameters))
        offered = {"value": value, "grad": grad, "value_fn": exact_loss, "obj_fn": exact_loss}
        offered["grad_fn"] = lambda point, _: jax.grad(exact_loss)(point)
        change, state = optimizer.update(grad, state, parameters, **{k: offered[k] for k in extras})
        parameters = optax.apply_updates(parameters, change)
    return parameters, state


def last(parameters, _):
    return parameters


def needs_heat(updates, state, params=None, **extras):
    return extras["heat"] * updates, state


def average_of_a(parameters, state):
    inner = state.inner_states["a"].inner_state
    only_a = parameters | {"b": optax.MaskedNode()}
    return parameters | {"a": contrib.schedule_free_eval_params(inner, only_a)["a"]}


SGD, SMALL, FREE = optax.sgd(0.1), optax.sgd(0.01), contrib.schedule_free_sgd(0.1)
PLATEAU = optax.chain(SGD, contrib.reduce_on_plateau(0.5, 1, 0.9))
OPTIMIZERS = {
    "lookahead": (optax.lookahead(SGD, 2, 0.5), (), lambda pair, _: pair.slow),
    "schedule_free": (FREE, (), lambda y, state: contrib.schedule_free_eval_params(state, y)),
    "partition": (optax.partition({"a": FREE, "b": SGD}, {"a": "a", "b": "b"}), (), average_of_a),
    "sam": (contrib.sam(SGD, SMALL), (), lambda _, state: state.cache),
    "opaque_sam": (contrib.sam(SGD, SMALL, opaque_mode=True), ["grad_fn"], last),
    "sophia": (contrib.sophia(0.01, gamma=10.0, update_interval=1), ["obj_fn"], last),
    "multi_steps": (optax.MultiSteps(PLATEAU, 2), ["value"], last),
    "plateau": (PLATEAU, ["value"], last),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimizers_follow_their_own_protocols(name):
    optimizer, extras, answer = OPTIMIZERS[name]
    start = {"a": jnp.float64(0.1), "b": jnp.float64(0.2)}
    found, _ = fit(
        lambda w, sample: shrink(w["a"] + w["b"], sample), error, start, DATA, optimizer, epochs=5
    )
    start = optax.LookaheadParams.init_synced(start) if name == "lookahead" else start
    with jax.numpy_dtype_promotion("standard"):  # Optax multiplies flags by floats
        expected = answer(*follow(optimizer, start, extras))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-4)


def test_a_failed_solve_at_a_trial_point_is_never_used():
    optimizer = contrib.sam(SGD, optax.sgd(1.0), opaque_mode=True)  # it tries a negative weight
    with pytest.raises(FitError, match=r"update 1, .* trial step"):
        fit(shrink, error, 0.2, DATA, optimizer)


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (contrib.dpsgd(0.1, 1.0, 1.0, 0), "for each sample"),
        (optax.GradientTransformationExtraArgs(SGD.init, needs_heat), "heat"),
    ],
)
def test_an_optimizer_that_needs_more_is_refused_before_any_solve(optimizer, message):
    with pytest.raises(TypeError, match=f"`optimizer`.*{message}"):
        fit(lambda *_: pytest.fail("`model` ran"), error, np.ones(5), DATA, optimizer)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_parameters_are_trained(dtype):
    weight, _ = fit(shrink, error, jnp.asarray(0.25, dtype), DATA, optax.sgd(0.25), epochs=3)
    assert weight.dtype == dtype and float(weight) == 1 - 0.75 / 2**3


def test_a_failed_solve_raises_with_the_training_so_far():
    with pytest.raises(FitError, match=r"update 2, the solve of sample \d .* `invalid`") as caught:
        fit(shrink, error, 1.5, DATA, optax.sgd(2.0))
    np.testing.assert_allclose(caught.value.fit.losses, [0.375], rtol=1e-5)


def test_running_out_of_steps_is_a_failure():
    with pytest.raises(FitError, match="`max_steps`"):
        fit(shrink, steps, 0.2, DATA, optax.sgd(0.1), method=afba.AFBA(gamma1=1e-3), max_steps=3)


def unrolled(layer, sample):
    return layer(shrink(1.0, sample))


def test_it_trains_a_layer():
    layer, _ = fit(unrolled, error, UnrolledAFBA(1), (B, B - 1), optax.sgd(0.1))
    np.testing.assert_allclose(layer(shrink(1.0, [9.0])).x, 8.0, rtol=1e-6)  # γ₁ = 1/β is exact


@pytest.mark.parametrize(
    ("loss", "rate", "message"),
    [
        (lambda out, _: out.x + jnp.nan, 0.1, "loss is not"),
        (lambda out, _: jnp.sqrt(out.x - jax.lax.stop_gradient(out.x)), 0.1, "gradient is not"),
        (error, np.inf, "optimizer gave"),
    ],
)
def test_nan_is_never_used(loss, rate, message):
    with pytest.raises(FitError, match=message) as caught:
        fit(lambda x, _: Iterate(x, None), loss, 0.2, DATA, optax.sgd(rate))
    assert caught.value.fit.parameters == 0.2


@pytest.mark.parametrize(
    "change",
    [
        {"data": (B, B[:2])},
        {"optimizer": optax.adam},
        {"batch_size": 0},
        {"throw": False},
        {"parameters": 1},
        {"model": lambda weight, _: weight},
        {"loss": lambda solution, _: solution.x[None]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_errors_name_the_argument(change):
    arguments = {"model": shrink, "loss": error, "parameters": 0.2, "data": DATA}
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(change))}`"):
        fit(**arguments | {"optimizer": optax.sgd(0.1)} | change)
