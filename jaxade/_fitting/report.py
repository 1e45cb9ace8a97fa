"""A fit in words. They are ASCII, which every terminal and log file can take."""

import sys
from typing import Any, TypeAlias

import jax
import numpy as np

Result: TypeAlias = Any  # a FitResult, which imports this module

_RIVALS_SHOWN = 3  # as columns of the table


def describe(result: Result) -> str:
    rivals = result.rivals
    lines = [_headline(result), *_table(result, rivals[:_RIVALS_SHOWN]), *_cautions(result, rivals)]
    # The names of parameters are the user's, and may be Greek.
    return printable("\n".join(lines))


def describe_batch(results: Result) -> str:
    shape = results.converged.shape
    tallies = {
        "do not describe their data": results.noise_is_known
        and np.asarray(results.error_scale) > 1,
        "have data that do not look like counts": _are_not_counts(results),
        "have a rival optimum": np.asarray(results.rival_count) > 0,
    }
    parts = [
        f"{np.prod(shape)} fits in shape {shape}, of which {np.sum(results.converged)} converged"
    ]
    return "; ".join(parts + [f"{np.sum(n)} {text}" for text, n in tallies.items() if np.any(n)])


def printable(text: str) -> str:
    """With escapes for what the standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _flat(tree: Any, batch: tuple[int, ...] = ()) -> np.ndarray:
    return np.concatenate(
        [np.reshape(np.asarray(a), (*batch, -1)) for a in jax.tree.leaves(tree)], -1
    )


def _headline(result: Result) -> str:
    outcome = "Converged" if result.converged else "DID NOT CONVERGE"
    effort = f"{result.steps} steps"
    if result.evaluations is not None:
        effort += f" and {result.evaluations} evaluations of the exact model"
    if not result.noise_is_known:
        quality = f"noise estimated as sigma = {float(result.error_scale):.3g}"
    elif result.dof > 0:
        quality = f"reduced chi2 = {float(result.chi2) / float(result.dof):.3g}"
    else:
        quality = f"chi2 = {float(result.chi2):.3g}"
    return f"{outcome} in {effort}; {quality}, {result.dof:.0f} degrees of freedom"


def _table(result: Result, rivals: tuple[Result, ...]) -> list[str]:
    width = max(map(len, (*result.names, "parameter")))
    titles = "".join(f"  {f'rival {k + 1}':>12}" for k in range(len(rivals)))
    lines = [f"{'parameter':<{width}}  {'value':>12}  {'std. error':>10}{titles}"]
    trees = result.params, result.stderr, result.at_bound, result.undetermined
    columns = map(_flat, (*trees, *(rival.params for rival in rivals)))
    for name, value, error, on_bound, lost, *others in zip(result.names, *columns, strict=True):
        notes = ["on a bound"] * int(on_bound) + ["undetermined"] * int(lost)
        numbers = f"{value:>12.6g}  {error:>10.2g}" + "".join(f"  {v:>12.6g}" for v in others)
        lines.append(f"{name:<{width}}  {numbers}  {', '.join(notes)}".rstrip())
    return lines


def _cautions(result: Result, rivals: tuple[Result, ...]) -> list[str]:
    lines = []
    if result.lost_signal:
        lines.append(
            "The fit has lost the signal: the model misses the data and does not respond to some "
            "parameters. Plot the model at the start, and begin where the two overlap."
        )
    elif not result.converged:
        remedy = "another start, bounds, or more max_steps"
        if result.evaluations is not None:
            remedy = f"a surrogate that is closer to the model, {remedy}"
        lines.append(f"The values are not final: try {remedy}.")
    if rivals:
        noise = max(float(result.error_scale), np.finfo(float).tiny) ** 2 or 1
        gap = max(float(rivals[0].chi2) - float(result.chi2), 0) / noise
        others = "another" if len(rivals) == 1 else f"{len(rivals)} others"
        lines.append(
            f"The data cannot tell this optimum apart from {others}, in .rivals: chi2 differs by "
            f"only {gap:.2g}. The errors hold for each alone. Choose by bounds or more data."
        )
    if _flat(result.at_bound).any():
        lines.append("The error of a parameter on a bound is one-sided.")
    if not result.lost_signal:
        lines += _blind_directions(result)
    return lines + _noise_cautions(result)


def _blind_directions(result: Result) -> list[str]:
    lines = []
    for direction in np.asarray(result.combinations):
        signs = np.sign(direction) * np.sign(direction[np.argmax(direction != 0)])
        up, down = (", ".join(np.compress(signs == sign, result.names)) for sign in (1, -1))
        if np.count_nonzero(direction) == 1:
            lines.append(f"The data cannot determine {up}: fix it or give it a prior.")
        elif up:
            change = f"raising {up}" + (f" while lowering {down}" if down else " together")
            lines.append(f"The data cannot detect {change}: fix one of them or give it a prior.")
    if lines and result.evaluations is not None:
        lines.append("That is judged by the surrogate, which must respond to every parameter.")
    return lines


def _noise_cautions(result: Result) -> list[str]:
    lines = []
    if not result.noise_is_known and result.dof == 0:
        lines.append("No degree of freedom is left to estimate the noise from: give sigma.")
    if result.noise_is_known and result.error_scale > 1:
        lines.append(
            "The model does not describe the data to within their noise. The errors are widened "
            f"{float(result.error_scale):.3g} times, and still leave out the bias of the model."
            + " If it should describe them, this may be a false optimum: try restarts=16."
            * (result.runners_up is None)
        )
    if _are_not_counts(result):
        lines.append(
            "The data do not look like counts, so these Poisson errors are wrong. Fit the raw "
            'counts, not scaled or smoothed ones, or use noise="gaussian".'
        )
    return lines


def _are_not_counts(result: Result) -> np.ndarray:
    """For each fit, whether its data scatter far too little for counts, or are small fractions.

    Fractions alone prove nothing: counts that are corrected for dead time keep their noise.
    """
    batch = result.converged.shape
    if result.noise != "poisson":
        return np.zeros(batch, bool)
    chi2, dof = np.asarray(result.chi2, float), np.asarray(result.dof, float)
    data = np.where(_flat(result.mask, batch), _flat(result.data, batch), 0)
    with np.errstate(all="ignore"):
        # The cube root of χ² is nearly normal (Wilson and Hilferty); this is 5 sigma too low.
        spread = np.sqrt(2 / (9 * dof))
        too_quiet = np.cbrt(chi2 / dof) < 1 - spread**2 - 5 * spread
        fractional = (np.abs(data - np.round(data)) > 0.01).any(-1)
        # No correction turns a count into less than half of one, and few values leave χ² no say.
        too_small = ((data > 0) & (data < 0.5)).any(-1)
        return too_quiet | too_small | (fractional & (chi2 < 0.01 * dof))
