"""Training a map of TV weights: `fit`, beside differentiating a few plain Chambolle-Pock steps.

Both train one network on the same minibatches with the same optimizer, in float32. The goal is a
validation PSNR above that of the best single weight. The baseline is validated on its own few
steps. Times are those of the updates, without compiling or validating.
"""

import argparse
import functools
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import afba_jax as afba
import afba_jax.learning
from afba_jax import functions as fn
from afba_jax import operators as op
from bench import imaging, report

SIZE, NOISE, BATCH, RATE = 64, 0.1, 8, 1e-2
GRADIENT = op.Gradient((SIZE, SIZE))


def patches(names, each, rng):
    clean = []
    for image in map(imaging.photograph, names):
        corners = rng.integers(0, np.subtract(image.shape, SIZE), (each, 2))
        clean += [image[i : i + SIZE, j : j + SIZE] for i, j in corners]
    clean = np.float32(clean)
    return {"clean": clean, "noisy": clean + NOISE * rng.standard_normal(clean.shape, np.float32)}


def new_network():
    sides = zip((1, 8, 8), (8, 8, 1), jax.random.split(jax.random.key(0), 3), strict=True)
    return [
        eqx.nn.Conv2d(a, b, 3, padding="SAME", padding_mode="REFLECT", key=k) for a, b, k in sides
    ]


def weights(network, noisy):
    features = (noisy[None] - 0.5) / NOISE / 2
    for layer in network[:-1]:
        features = jnp.abs(layer(features))
    return 0.16 * jax.nn.sigmoid(network[-1](features)[0])


def denoising(weight, noisy):
    return fn.SquaredL2(center=noisy) + fn.L21(weight) @ GRADIENT


def plain_steps(count, tau, weight, noisy):
    def step(z, _):
        x, y = z
        new = (x - tau * GRADIENT.adjoint(y) + tau * noisy) / (1 + tau)
        y = [a + b / (8 * tau) for a, b in zip(y, GRADIENT(2 * new - x), strict=True)]
        factor = weight * jax.lax.rsqrt(jnp.maximum(y[0] ** 2 + y[1] ** 2, weight**2))
        return (new, (factor * y[0], factor * y[1])), None

    return jax.lax.scan(step, (noisy, (0 * noisy, 0 * noisy)), length=count)[0][0]


def mean_loss(denoise, network, samples):
    x = jax.vmap(lambda noisy: denoise(weights(network, noisy), noisy))(samples["noisy"])
    return jnp.mean((x - samples["clean"]) ** 2)


def train(denoise, options, data, validation, epochs):
    """The validation loss after each epoch, and the seconds until then."""
    stamps = []

    def stamped(updates, _):
        jax.debug.callback(lambda _: stamps.append(time.perf_counter()), updates[0].bias)
        return updates

    def model(network, sample):
        weight = weights(network, sample["noisy"])
        if options is None:
            return afba.learning.Iterate(denoise(weight, sample["noisy"]), None)
        return denoising(weight, sample["noisy"])

    found = afba.learning.fit(
        model,
        lambda solution, sample: jnp.mean((solution.x - sample["clean"]) ** 2),
        new_network(),
        data,
        optax.chain(optax.adam(RATE), optax.stateless(stamped)),
        epochs=epochs,
        batch_size=BATCH,
        validation=validation,
        progress=False,
        **(options or {}),
    )
    stamps = np.reshape(stamps, (epochs, -1))
    return found.validation_losses, np.cumsum(np.diff(stamps).mean(1) * stamps.shape[1])


def row(label, denoise, options, data, validation, epochs, goal):
    losses, seconds = train(denoise, options, data, validation, epochs)
    batch = jax.tree.map(lambda a: a[:BATCH], data)
    gradient = jax.jit(jax.grad(functools.partial(mean_loss, denoise)))
    memory = gradient.lower(new_network(), batch).compile().memory_analysis().temp_size_in_bytes
    reached = np.flatnonzero(losses <= goal)
    epoch = reached[0] if reached.size else epochs - 1
    bound = "" if reached.size else "> "
    figures = f"{bound}{epoch + 1}", bound + report.duration(seconds[epoch])
    return [label, *figures, f"{-10 * np.log10(losses.min()):.2f}", f"{memory / 1e6:.0f} MB"]


def main():
    parser = argparse.ArgumentParser("python -m bench.training", description=__doc__)
    parser.add_argument("--gain", type=float, default=0.2, help="the goal, in dB")
    parser.add_argument("--epochs", type=int, default=12)
    parser.add_argument("--steps", type=int, nargs="*", default=[5, 10, 20, 40])
    parser.add_argument("--tau", type=float, default=0.2)
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    data = patches(["astronaut", "coffee", "brick", "camera"], 32, rng)
    validation = patches(["chelsea", "coins"], 16, rng)

    def solved(options, weight, noisy):
        return afba.minimize(denoising(weight, noisy), **options).x

    single = jax.jit(jax.vmap(functools.partial(solved, {}), (None, 0)))
    errors = (
        single(w, validation["noisy"]) - validation["clean"] for w in np.arange(0.05, 0.12, 0.005)
    )
    goal = min(np.mean(error**2) for error in errors) / 10 ** (arguments.gain / 10)
    rough = {"rtol": 1e-2, "adjoint": afba.ImplicitAdjoint(accuracy=0.3, settling_steps=0)}
    usual = functools.partial(solved, {"adjoint": afba.ImplicitAdjoint(accuracy=0.1)})
    ways = [("fit", usual, {}), ("fit, rough", functools.partial(solved, rough), rough)]
    ways += [
        (f"{k} steps", functools.partial(plain_steps, k, arguments.tau), None)
        for k in arguments.steps
    ]
    rows = [row(*way, data, validation, arguments.epochs, goal) for way in ways]
    header = ["Way", "Epochs", "Time", "Best PSNR", "Memory of an update"]
    print(report.table(f"Training to {-10 * np.log10(goal):.2f} dB", header, rows))


if __name__ == "__main__":
    main()
