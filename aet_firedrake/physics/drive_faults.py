"""Why a fit fails: two drives in each other's place, one at the wrong size, or one that is simply wrong."""

from itertools import combinations

import numpy as np

from ..core.array_types import Floats
from ..core.parallel import total
from ..inversion.data.observations import Observations
from ..inversion.diagnosis import is_suspect, residual_sizes
from ..inversion.model import Fit
from .first_guess import weighted_median

# Each cure that is tried costs a short run, so only the likeliest are.
_SWAPS_TRIED, _RESCALINGS = 6, 4
# Enough to tell data that can be fitted from data that cannot.
_REFIT_ITERATIONS = 8
# The drives of one body seldom differ by this much in what a uniform body makes of them.
_LARGE_FACTOR = 2.0
# A cure leaves at most this share of the residual's smooth part, and no more of the data than a coarse mesh can.
_CURED, _MESH_ERROR = 0.6, 0.04


def explain_residual(fit: Fit) -> str:
    data, residual = fit.observations[0], fit.residuals[0]
    sizes = residual_sizes(data, residual)
    shares = sizes[0] / np.maximum(sizes[2], np.finfo(float).tiny)
    worst, name = int(np.argmax(shares)), "the signals of drive " if data.oscillates else "H"

    def refit(values: Floats) -> tuple[Floats, bool]:
        other = fit.refit([data.with_values(values), *fit.observations[1:]], _REFIT_ITERATIONS)
        after = residual_sizes(other.observations[0], other.residuals[0])
        was, left = (one[0].sum() / one[2].sum() for one in (sizes, after))
        return other.residuals[0], left < _CURED * was and (left < _MESH_ERROR or not is_suspect(after))

    for first, second in _likely_swaps(fit)[:_SWAPS_TRIED]:
        values = data.values.copy()
        values[:, [first, second]] = values[:, [second, first]]
        if refit(values)[1]:
            pair = f"{name}{first + 1} and {name}{second + 1}"
            return f"Swapping {pair} would cure it: give the drives in the order of the data."
    # A large factor ruins the fit of every drive, but shows against a uniform body.
    ratios = _fit_over_data(data, data.values, fit.refit(fit.observations, 0).residuals[0])
    if not ratios.max() > _LARGE_FACTOR * ratios.min():
        ratios = _fit_over_data(data, data.values, residual)
    # Of two drives, either may be the odd one. The second is blamed.
    odd = 1 if len(ratios) == 2 else int(np.argmax(np.abs(np.log(ratios / np.median(ratios)))))
    factor, cured = 1.0, False
    for attempt in range(_RESCALINGS + 1 if len(ratios) > 1 else 0):
        # The conductivity has absorbed a part of the factor, so one pass does not find it all.
        step = ratios[odd] / np.median(np.delete(ratios, odd))
        factor *= step
        if abs(np.log(step)) < 0.01 or attempt == _RESCALINGS:
            break
        values = data.values * np.where(np.arange(len(ratios)) == odd, factor, 1.0)
        residual, cured = refit(values)
        ratios = _fit_over_data(data, values, residual)
    if cured and abs(np.log(factor)) > _MESH_ERROR:  # or else the refit cured it, and not the factor
        return (
            f"Multiplying {name}{odd + 1} by about {factor:.2g} would cure it, as would dividing drive {odd + 1} by "
            f"{factor**0.5:.2g}: check its size and unit against the others."
        )
    if data.oscillates:
        return (
            "Check the speed of sound, the pulse, the transducers and the drives, that the mesh is fine enough, and "
            "that β is not too large."
        )
    return (
        f"It is largest for H{worst + 1}, at {shares[worst]:.1%}. Check drive {worst + 1} and the rest of the model, "
        "and that β is not too large."
    )


def _likely_swaps(fit: Fit) -> list[tuple[int, int]]:
    """All pairs, starting with those whose data lie nearest to each other's fit."""
    data = fit.observations[0]
    predicted, volumes = data.values + fit.residuals[0], data.volumes()
    gaps = total(data.comm, *(volumes @ np.nan_to_num(abs(column[:, None] - predicted)) for column in data.values.T))
    pairs = combinations(range(len(gaps)), 2)
    return sorted(pairs, key=lambda pair: (gaps[pair] + gaps[pair[::-1]]) / gaps.diagonal()[list(pair)].sum())


def _fit_over_data(data: Observations, values: Floats, residual: Floats) -> Floats:
    """The median ratio, for each drive."""
    with np.errstate(all="ignore"):
        logarithms = np.log1p(residual / values)
    known = np.isfinite(logarithms)
    sizes = np.where(known, np.abs(values + residual) if data.oscillates else 1.0, 0.0)  # near zero, a ratio is noise
    each = zip(np.where(known, logarithms, 0.0).T, sizes.T * data.volumes(), strict=True)
    return np.exp(
        [weighted_median(data.comm, *column) if total(data.comm, column[1].sum())[0] else 0.0 for column in each]
    )
