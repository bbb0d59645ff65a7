"""`fit` with sums, networks, streams, validation and `resume`.

Most models here skip the solve and return their parameter, so that the loss is (weight − b)².
"""

import collections
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax.learning import Fit, FitError, Iterate, batches, fit

B, HELD_OUT = np.array([2.0, 3.0, 4.0, 5.0, 6.0]), np.array([7.0, 8.0, 10.0])
SGD, ADAM, SLOW = optax.sgd(0.1), optax.adam(0.1), afba.AFBA(gamma1=0.1)


def itself(weight, _):
    return Iterate(weight, None)


def shrink(weight, b):
    """Its solution is b − weight."""
    return fn.L1(weight) + fn.SquaredL2(center=b)


def error(solution, b):
    return jnp.sum((solution.x - b) ** 2)


def steps(solution, _):
    return solution.steps * 1.0


def stream():
    yield from (B[:3], B[3:])


class Loader:
    def __iter__(self):
        return stream()


def descend(weight, epochs):
    """The weight after each epoch over `stream`, and the losses."""
    weights, losses = [], []
    for _ in range(epochs):
        for b in stream():
            losses.append(np.mean((weight - b) ** 2))
            weight -= 0.2 * np.mean(weight - b)
        weights.append(weight)
    return np.array(weights), losses


def assert_same_run(found, expected):
    for name in "parameters", "losses", "validation_losses":
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


def test_a_sum_with_an_operator_is_trained():
    # Each entry moves towards the other by the weight, so the loss is 2 weight².
    def fused(weight, b):
        return fn.SquaredL2(center=b) + fn.L1(weight) @ np.array([[1.0, -1.0]]) + fn.NonNegative()

    data = np.array([[1.0, 4.0], [5.0, 2.0]])
    weight, losses = fit(fused, error, 0.5, data, SGD, epochs=2)
    np.testing.assert_allclose([weight, *losses], [0.18, 0.5, 0.18], rtol=1e-4)


def test_x0_gives_a_sum_its_shape():
    def model(center, _):
        return fn.Smooth(lambda x: jnp.sum((x - center) ** 2))

    _, losses = fit(model, error, 1.0, B[:1], SGD, epochs=1, x0=np.zeros(3), method=SLOW)
    np.testing.assert_allclose(losses, [3.0], rtol=1e-4)


def equinox_network():
    return eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=jax.random.key(0)), lambda net, b: net(b)


def linen_network():
    layer = pytest.importorskip("flax.linen").Dense(1, param_dtype=float)
    return layer.init(jax.random.key(0), np.ones(1)), layer.apply


def nnx_network():
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    network = nnx.Sequential(
        nnx.Linear(1, 1, param_dtype=float, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
    )
    network.eval()
    return network, lambda net, b: net(b)


@pytest.mark.parametrize("build", [equinox_network, linen_network, nnx_network])
def test_a_network_follows_the_gradient_of_the_closed_form(build):
    (network, apply), data = build(), B[:, None]

    def weight(network, b):
        return jax.nn.sigmoid(apply(network, b))

    def exact(network):
        return jnp.mean(jax.vmap(lambda b: weight(network, b) ** 2)(data))

    arguments = (lambda net, b: shrink(weight(net, b), b)), error, network, data, SGD
    found = fit(*arguments, epochs=2, resume=fit(*arguments, epochs=1)).parameters
    for _ in range(2):
        slope = eqx.filter_grad(exact)(network)
        network = eqx.apply_updates(network, jax.tree.map(lambda leaf: -0.1 * leaf, slope))
    assert eqx.tree_equal(
        *(eqx.filter(n, eqx.is_inexact_array) for n in (found, network)), rtol=1e-4
    )
    assert jax.tree.structure(found) == jax.tree.structure(network)


def test_running_statistics_are_not_trained():
    nnx = pytest.importorskip("flax.nnx")
    norm = nnx.BatchNorm(1, use_running_average=True, rngs=nnx.Rngs(0))
    found, _ = fit(lambda net, b: Iterate(2 * net(b), None), error, norm, B[:, None], SGD, epochs=1)
    assert (found.mean[0], found.var[0], norm.scale[0]) == (0, 1, 1) and found.scale[0] < 1


@pytest.mark.parametrize(
    ("data", "epochs"),
    [(stream, 2), (Loader(), 2), (lambda: [B[:3], B[3:]], 2), (stream(), 1)],
    ids=["function", "iterable", "list", "generator"],
)
def test_a_stream_gives_the_closed_form_and_compiles_once(data, epochs, compilations):
    weight, losses = fit(itself, error, 0.2, data, SGD, epochs=epochs)
    weights, expected = descend(0.2, epochs)
    np.testing.assert_allclose([weight, *losses], [weights[-1], *expected])
    assert sum("update" in name for name in compilations) == 1


def test_a_longer_batch_may_follow_a_short_one():
    _, losses = fit(itself, error, 0.0, lambda: [B[:1], B[1:]], optax.sgd(0.0), epochs=2)
    np.testing.assert_allclose(losses, [4, 21.5, 4, 21.5])


@pytest.mark.parametrize("data", [[B, B], (B, B), collections.deque(B), range(2, 7)], ids=type)
def test_sequences_are_stacked_samples(data):
    def loss(solution, sample):
        return error(solution, jax.tree.leaves(sample)[0])

    np.testing.assert_allclose(fit(itself, loss, 0.0, data, SGD, epochs=1).losses, [18.0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("is_streamed", [False, True])
def test_validation_is_the_mean_over_samples_after_each_epoch(is_streamed, dtype, capsys):
    held_out = HELD_OUT.astype(dtype)
    form = {"validation": held_out, "batch_size": 2}
    form = {"validation": lambda: np.split(held_out, [2])} if is_streamed else form
    data = [b.astype(dtype) for b in stream()]
    result = fit(itself, error, dtype(0.2), lambda: data, SGD, epochs=3, **form)
    expected = np.mean((descend(0.2, 3)[0][:, None] - HELD_OUT) ** 2, axis=1)
    np.testing.assert_allclose(result.validation_losses, expected, rtol=1e-5)
    assert result.parameters.dtype == dtype
    assert f"validation={expected[-1]:.4g}" in capsys.readouterr().err


def test_validation_uses_the_parameters_that_are_returned():
    result = fit(itself, error, 0.2, B, optax.lookahead(SGD, 2, 0.5), epochs=3, validation=HELD_OUT)
    expected = np.mean((result.parameters - HELD_OUT) ** 2)
    np.testing.assert_allclose(result.validation_losses[-1], expected)


def test_a_stream_starts_cold_and_stacked_validation_warm():
    result = fit(shrink, steps, 0.2, stream, SGD, epochs=2, validation=HELD_OUT, method=SLOW)
    assert result.losses.min() > 50 and result.validation_losses[0] > 50
    assert result.validation_losses[1] == 0


def test_a_failed_validation_keeps_its_epoch():
    with pytest.raises(FitError, match="`validation` after epoch 1, the loss") as caught:
        fit(itself, error, 0.2, B, ADAM, validation=np.array([np.nan]))
    options = {"epochs": 2, "validation": HELD_OUT}
    resumed = fit(itself, error, 0.2, B, ADAM, resume=caught.value.fit, **options)
    assert_same_run(resumed, fit(itself, error, 0.2, B, ADAM, **options))


def interrupt_at(monkeypatch, owner, name, call):
    """Ctrl-C, just after that call of the function."""
    original, calls = getattr(owner, name), iter(range(1, 1000))

    def interrupted(*arguments):
        result = original(*arguments)
        if next(calls) == call:
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(owner, name, interrupted)


def test_ctrl_c_amid_the_writes_of_an_update_resumes_as_if_unbroken(monkeypatch):
    def loss(solution, b):  # the steps tell one warm start from another
        return error(solution, b) + solution.steps

    def train(**more):
        options = {"epochs": 3, "batch_size": 2, "validation": HELD_OUT, "method": SLOW}
        return fit(shrink, loss, 1.5, B, ADAM, **options, **more)

    whole = train()
    interrupt_at(monkeypatch, batches.Stacked, "keep", 6)  # an epoch writes 3 + 2 batches
    with pytest.raises(KeyboardInterrupt) as caught:
        train()
    part = caught.value.fit
    assert caught.type is KeyboardInterrupt and "`.fit`" in caught.value.__notes__[0]
    assert len(part.losses) == 4 and len(part.validation_losses) == 1
    saved = pickle.dumps(part)
    assert_same_run(train(resume=part), whole)
    assert pickle.dumps(part) == saved


@pytest.mark.parametrize("data", [B, stream], ids=["stacked", "stream"])
@pytest.mark.parametrize("call", range(1, 6))
def test_ctrl_c_before_any_batch_resumes_as_if_unbroken(data, call, monkeypatch):
    def train(**more):
        options = {"epochs": 3, "batch_size": 2, "validation": HELD_OUT, "seed": 1}
        return fit(itself, error, 0.2, data, ADAM, **options | more)

    whole = train()
    interrupt_at(monkeypatch, batches, "_filled", call)
    with pytest.raises(KeyboardInterrupt) as caught:
        train()
    assert_same_run(train(resume=pickle.loads(pickle.dumps(caught.value.fit)), seed=2), whole)


def test_ctrl_c_during_the_set_up_keeps_what_was_resumed():
    def interrupted(*_):
        raise KeyboardInterrupt

    for resume in None, fit(itself, error, 0.2, B, SGD, epochs=1):
        with pytest.raises(KeyboardInterrupt) as caught:
            fit(interrupted, error, 0.2, B, SGD, resume=resume)
        assert caught.value.fit is resume


def test_a_stream_that_fails_keeps_the_run():
    def broken():
        yield B[:3]
        raise OSError

    with pytest.raises(OSError) as caught:
        fit(itself, error, 0.2, broken, SGD)
    resumed = fit(itself, error, 0.2, stream, SGD, epochs=2, resume=caught.value.fit)
    np.testing.assert_allclose(resumed.losses, descend(0.2, 2)[1])


def test_a_refused_update_is_resumed_at_another_rate():
    with pytest.raises(FitError) as caught:
        fit(itself, error, 0.2, stream, optax.sgd(np.inf))
    copy = pickle.loads(pickle.dumps(caught.value))
    assert str(copy) == str(caught.value)
    resumed = fit(itself, error, 0.2, stream, SGD, epochs=2, resume=copy.fit)
    np.testing.assert_allclose(resumed.losses, descend(0.2, 2)[1])


def test_a_finished_run_goes_on(capsys):
    def train(epochs, resume=None):
        return fit(itself, error, 0.2, B, ADAM, epochs=epochs, batch_size=2, resume=resume)

    part = train(2)
    assert_same_run(train(2, part), part)
    longer = train(4, part)
    assert "12/12" in capsys.readouterr().err
    assert_same_run(longer, train(4))


def test_the_result_is_still_a_pair():
    result = fit(itself, error, 0.2, B, SGD, epochs=1, validation=HELD_OUT)
    assert len(result) == 2 and result[1] is result.losses and Fit(*result) == result
    assert list(result._asdict()) == ["parameters", "losses"] and repr(result).startswith("Fit(")
    changed = result._replace(parameters=1.0)
    assert changed.parameters == 1.0 and changed.validation_losses is result.validation_losses
    assert type(jax.tree.map(np.asarray, result)) is Fit
    with pytest.raises(TypeError, match="`resume` must be an unchanged"):
        fit(itself, error, 0.2, B, SGD, resume=changed)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": stream()}, "`data` is an iterator"),
        ({"validation": stream()}, "`validation` is an iterator"),
        ({"data": lambda source=stream(): source}, "`data` ran out"),  # noqa: B008
        ({"data": lambda path: stream()}, "`data` is called with no arguments"),
        ({"data": lambda: None}, "`data` must return an iterator"),
        ({"data": lambda: iter(B)}, "Each batch of `data`"),
        ({"data": [B[:3], B[3:]]}, "lambda: batches"),
        ({"validation": (B, HELD_OUT)}, "`validation` must hold"),
        ({"data": stream, "batch_size": 2}, "Leave `batch_size` out"),
    ],
)
def test_bad_data_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(itself, error, 0.2, optimizer=SGD, **{"data": B} | change)


@pytest.mark.parametrize(
    "change",
    [
        {"resume": 0.2},
        {"epochs": 1},
        {"data": HELD_OUT},
        {"optimizer": ADAM},
        {"parameters": np.ones(2)},
        {"model": shrink},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_run_that_cannot_be_resumed_names_the_argument(change):
    arguments = {"model": itself, "loss": error, "parameters": 0.2, "data": B, "optimizer": SGD}
    part = fit(**arguments, epochs=2)
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(change))}`"):
        fit(**arguments | {"resume": part} | change)
