"""The radiative solver beside iadpython and Monte Carlo at equal accuracy.

python benchmarks/radiative.py [totals] [time] [image] [gradient] [diffusion]
"""

import resource
import sys
from collections.abc import Callable
from functools import partial

import iadpython
import jax
import numpy as np
from timing import machine, once, pretty, warm

import jaxade as ja

EXACT = ja.RadiativeTransfer()
MUS, G, MUA, N = np.array([5.0, 10.0, 15.0]), 0.9, 0.005, 1.4
TIMES = (np.arange(60) + 0.5) * 0.025
LINE = np.arange(-20.0, 21.0)


def slab(p: jax.Array) -> ja.Slab:
    """From μx, μy, μz, g, μa and the thickness."""
    return ja.Slab(ja.Medium(p[:3], p[3], p[4], N), p[5])


def parameters() -> np.ndarray:
    length = ja.simplistic.transport_length(ja.Medium(MUS, G))
    return np.array([*MUS, G, MUA, 10 * length])


def outcomes(sample: ja.Slab, solver: ja.RadiativeTransfer = EXACT) -> tuple[jax.Array, jax.Array]:
    return ja.reflectance(sample, solver=solver), ja.transmittance(sample, solver=solver)


def monte_carlo_seconds(stderr_of: Callable, target: float, **edges: np.ndarray) -> float:
    """For the relative standard error `target`, scaled from a run of 200,000 photons."""
    runs = []

    def run() -> None:
        options = {"key": jax.random.key(0), "progress": False, **edges}
        runs.append(ja.montecarlo.simulate(slab(parameters()), 200_000, **options))

    once(run)
    return once(run) * (stderr_of(runs[-1]) / target) ** 2


def totals() -> None:
    random = np.random.default_rng(0)
    albedo, depth, g = random.uniform([0.8, -1, 0], [0.999, 2, 0.9], (1024, 3)).T
    depth = np.minimum(10**depth, 5 / np.sqrt(3 * (1 - albedo) * (1 - albedo * g)))

    def ours(solver: ja.RadiativeTransfer) -> Callable:
        return jax.jit(
            jax.vmap(lambda a, b, g: outcomes(ja.Slab(ja.Medium(a, g, 1 - a, N), b), solver))
        )

    def theirs(nodes: int) -> np.ndarray:
        cases = zip(albedo[:40], depth[:40], g[:40], strict=True)
        found = [iadpython.Sample(a=a, b=b, g=g, n=N, quad_pts=nodes).rt()[:2] for a, b, g in cases]
        specular = ((N - 1) / (N + 1)) ** 2
        return (np.transpose(found) - [[specular], [0]]) / (1 - specular)

    truth = np.array(ours(ja.RadiativeTransfer.for_accuracy(1, rtol=1e-5))(albedo, depth, g))[
        :, :40
    ]
    default = ours(EXACT)
    error = abs(np.array(default(albedo, depth, g))[:, :40] / truth - 1).max()
    # The fewest nodes that match our error or, failing that, its most.
    nodes = next((k for k in range(4, 32, 4) if abs(theirs(k) / truth - 1).max() <= error), 32)
    batch, *peers = warm((default, albedo, depth, g), (theirs, nodes), (theirs, 12), budget=2)
    print(f"Isotropic R and T in a batch: {pretty(batch / 1024)}, worst error {error:.1e}")
    for count, seconds in zip((nodes, 12), peers, strict=True):
        print(
            f"  iadpython, {count} nodes: {pretty(seconds / 40)}, worst error "
            f"{abs(theirs(count) / truth - 1).max():.1e}, {seconds / 40 / (batch / 1024):.0f}x"
        )

    rows = parameters() * random.uniform(0.9, 1.0, (256, 6))
    (batch,) = warm((jax.jit(jax.vmap(lambda p: outcomes(slab(p)))), rows), budget=2)
    photons = monte_carlo_seconds(lambda run: run.stderr.transmittance / run.transmittance, 1e-3)
    print(f"Aligned R and T in a batch: {pretty(batch / 256)}")
    print(f"  Monte Carlo to 0.1%: {pretty(photons)}, {photons / (batch / 256):.0f}x")


def curve(p: jax.Array, solver: object = EXACT) -> jax.Array:
    return ja.transmittance(slab(p), t=TIMES, solver=solver)


def picture(p: jax.Array, solver: object = EXACT, signal: Callable = ja.transmittance) -> jax.Array:
    at = {"x": LINE[:, None, None], "y": LINE[None, :, None], "t": TIMES[None, None]}
    return signal(slab(p), solver=solver, **at)


def time() -> None:
    def typical_error(run: ja.montecarlo.Simulation) -> float:
        value, stderr = run.transmitted("t")
        return float(np.median(stderr[value > 0] / value[value > 0]))

    (seconds,) = warm((jax.jit(curve), parameters()), budget=2)
    photons = monte_carlo_seconds(typical_error, 0.01, t_edges=np.arange(61) * 0.025)
    print(f"T(t) at 60 times: {pretty(seconds)}")
    print(f"  Monte Carlo to 1% in the median bin: {pretty(photons)}, {photons / seconds:.0f}x")


def image() -> None:
    compiled = jax.jit(picture).lower(parameters()).compile()
    seconds = once(compiled, parameters())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"T(x, y, t), 41 x 41 x 60: {pretty(seconds)}; the process peaked at {peak:.2f} GiB")


def gradient() -> None:
    def total(p: jax.Array) -> jax.Array:
        return picture(p).sum()

    functions = total, jax.value_and_grad(total)
    seconds = [once(jax.jit(f).lower(parameters()).compile(), parameters()) for f in functions]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"T(x, y, t): {pretty(seconds[0])}; with its gradient in six parameters "
        f"{seconds[1] / seconds[0]:.1f}x that; the process peaked at {peak:.2f} GiB"
    )


def diffusion() -> None:
    faces = ja.Diffusion(boundary=EXACT)

    def two_layers(p: jax.Array, solver: ja.Diffusion) -> jax.Array:
        below = ja.Medium(p[:3][::-1], p[3], 2 * p[4], N)
        stack = ja.Stack([ja.Layer(slab(p).medium, p[5]), ja.Layer(below)])
        return ja.reflectance(stack, x=20.0, y=0.0, t=np.linspace(0, 5, 1024), solver=solver)

    def total(p: jax.Array, solver: ja.Diffusion) -> jax.Array:
        return ja.transmittance(slab(p), solver=solver)

    for name, signal in {
        "total": total,
        "T(t)": curve,
        "T(x, y, t)": picture,
        "R(x, y, t)": partial(picture, signal=ja.reflectance),
        "two layers": two_layers,
    }.items():
        calls = [
            (jax.jit(lambda p, f=signal, s=s: f(p, s)), parameters())
            for s in (ja.Diffusion(), faces)
        ]
        paper, exact = warm(*calls, budget=1)
        print(f"Diffusion, {name}: {pretty(paper)}; with exact faces {pretty(exact)}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine())
    for part in sys.argv[1:] or ("image", "totals", "time", "gradient", "diffusion"):
        globals()[part]()
