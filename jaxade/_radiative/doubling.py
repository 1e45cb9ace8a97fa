"""The response of a layer by doubling, and of several by adding.

The unknowns are fluxes, so every matrix has columns that sum to 1 or less.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._kernels.loops import kept, storing_only, update_if
from .._kernels.neumann import DEAR, neumann_product, neumann_sum, product

LOST, SEEN = 0, np.s_[1:]
MAX_DOUBLINGS = 20  # enough for an optical thickness of 1e9


class Response(NamedTuple):
    """What becomes of unit flux from one side, in each direction.

    `tallies[LOST]` is all that is neither reflected nor transmitted. It is kept apart, because in a
    thick and clear sample it would be lost in rounding. `tallies[SEEN]` are the signals.
    """

    reflected: Inexact[Array, "back direction"]
    transmitted: Inexact[Array, "onward direction"]
    tallies: Inexact[Array, "tally direction"]

    @property
    def leak(self) -> Inexact[Array, " direction"]:
        """What does not come back."""
        return self.transmitted.sum(0) + self.tallies[LOST]


def add(inward: Response, outward: Response, beyond: Response) -> Response:
    """A layer, given by its responses to light going in and coming out, on top of `beyond`."""
    return _joined(inward, outward, beyond, _echoes(inward, outward, beyond))


def _echoes(inward: Response, outward: Response, beyond: Response) -> Array:
    """The flux that goes on into `beyond` after one or more round trips between the two."""
    round_trip = product(jnp.concatenate([outward.reflected, outward.leak[None]]), beyond.reflected)
    return neumann_product(round_trip[:-1], beyond.leak + round_trip[-1], inward.transmitted)


def _joined(inward: Response, outward: Response, beyond: Response, echoes: Array) -> Response:
    reflected, transmitted, tallies = _applied(beyond, inward.transmitted + echoes)
    back = product(jnp.concatenate([outward.transmitted, outward.tallies]), kept(reflected, DEAR))
    back, on_the_way = jnp.split(back, [len(outward.transmitted)])
    return Response(inward.reflected + back, transmitted, inward.tallies + tallies + on_the_way)


def _applied(response: Response, flux: Array) -> list[Array]:
    rows = len(response.reflected)
    return jnp.split(product(jnp.concatenate(response), flux), [rows, rows + len(response[1])])


def layer_response(
    rates: Inexact[Array, "2 hemisphere n n"],
    sinks: Inexact[Array, "tally n"],
    thickness: Array,
    doublings: Array,
) -> tuple[Response, Response]:
    """The responses to light going down and going up.

    Args:
        rates: as in `Collisions`, with absorption and the wave added.
        sinks: what each tally gains per mm of depth and unit of flux.
        thickness: in mm.
        doublings: how often the first, thin layer is doubled.
    """
    step = thickness * jnp.exp2(-doublings.astype(thickness.dtype))
    sides = _thin_layer(rates * step, sinks * step)
    # A thin layer transmits nearly 1, whose rounding every doubling would double. So a known
    # diagonal part, exp(−exponent · 2^n), is kept apart. It fades no more slowly than the whole.
    exponents = [abs(jnp.diag(rates[side, side])) * step for side in range(len(sides))]
    exponents = jax.lax.stop_gradient(exponents)

    def with_diagonal(side: Response, diagonal: Array) -> Response:
        return side._replace(transmitted=side.transmitted + jnp.diag(diagonal))

    def straight(done: Array) -> list[Array]:
        return [jnp.exp(-exponent * jnp.exp2(done.astype(step.dtype))) for exponent in exponents]

    def advance(sides: tuple, done: Array) -> tuple[tuple, None]:
        def double(sides: tuple[Response, ...]) -> tuple[Response, ...]:
            whole = list(map(with_diagonal, sides, straight(done)))
            return tuple(map(_doubled, sides, straight(done), whole, whole[::-1]))

        return update_if(done < doublings, double, sides), None

    sides = tuple(with_diagonal(s, -jnp.expm1(-e)) for s, e in zip(sides, exponents, strict=True))
    sides, _ = jax.lax.scan(
        storing_only(DEAR, advance), sides, jnp.arange(MAX_DOUBLINGS, dtype=doublings.dtype)
    )
    whole = list(map(_conserving, map(with_diagonal, sides, straight(doublings))))
    return whole[0], whole[-1]


def _conserving(response: Response) -> Response:
    """Without the drift that the doublings' rounding leaves in the sum of each column."""
    if jnp.iscomplexobj(response.reflected):  # its terms may be large, and cancel
        return response
    total = jax.lax.stop_gradient(response.reflected.sum(0) + response.leak)
    return Response(*(part / total[None] for part in response))


def _doubled(rest: Response, straight: Array, inward: Response, outward: Response) -> Response:
    """Two layers, less the square of the `straight` part. `rest` is `inward` less that part."""
    echoes = _echoes(inward, outward, inward)
    both = _joined(inward, outward, rest, echoes)
    return both._replace(
        transmitted=both.transmitted + straight[:, None] * (rest.transmitted + echoes)
    )


def _thin_layer(rates: Array, sinks: Array) -> tuple[Response, ...]:
    """The trapezoid rule across a layer, whose thickness is already in the rates.

    It has the true modes at any thickness, and errs only in how fast they decay. Its
    transmission is returned less the identity.
    """
    size = sinks.shape[1]
    same, other = rates[0, 0], rates[1, 0]
    if rates.shape[1] == 1:
        even, odd = jax.vmap(_mean_flux)(jnp.stack([same + other, same - other]))
        means = [((even + odd) / 2, (even - odd) / 2)]
    else:
        mean = _mean_flux(jnp.block([[same, rates[0, 1]], [other, rates[1, 1]]]))
        means = [(mean[:size, :size], mean[size:, :size]), (mean[size:, size:], mean[:size, size:])]
    return tuple(
        Response(2 * back, 2 * onward, sinks + product(sinks, onward + back))
        for onward, back in means
    )


def _mean_flux(rates: Array) -> Array:
    """(1 + rates/2)⁻¹ − 1: the mean of what enters and what leaves, less what enters."""
    diagonal = jnp.diag(rates) / 2
    scale = 1 / (1 + diagonal)
    exchange = (jnp.diag(diagonal) - rates / 2) * scale[None]
    return scale[:, None] * neumann_sum(exchange, 1 - exchange.sum(0)) - jnp.diag(diagonal * scale)
