"""Monte Carlo as the judge of the solvers."""

import jax

import jaxade as ja

QUICK = "jax_disable_most_optimizations"


def simulate(sample, photons, key=None, **options):
    """Seeded, and optimised even under `quick_compile`, where it would run four times as long."""
    key, was_quick = jax.random.key(0) if key is None else key, jax.config.values[QUICK]
    jax.config.update(QUICK, False)
    try:
        return ja.montecarlo.simulate(sample, photons, key=key, progress=False, **options)
    finally:
        jax.config.update(QUICK, was_quick)
