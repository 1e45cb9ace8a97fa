"""Seeded Monte Carlo, for its own tests and as the judge of the solvers."""

import jax

import jaxade as ja

QUICK = "jax_disable_most_optimizations"


def simulate(sample, photons, seed=0, **options):
    """Optimised even under `quick_compile`, where it would run four times as long."""
    key, was_quick = jax.random.key(seed), jax.config.values[QUICK]
    jax.config.update(QUICK, False)
    try:
        return ja.montecarlo.simulate(sample, photons, key=key, progress=False, **options)
    finally:
        jax.config.update(QUICK, was_quick)
