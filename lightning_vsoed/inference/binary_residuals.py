"""A first look at yes/no residuals by normal approximations, in a hundredth of the time that replicates take.

It has the statistics of ``residuals.py`` in a rough form, and flags nothing itself. It only says when they are all so
ordinary that the tests by replicates need not be run.
"""

import numpy as np

# Each limit is a little inside the values at which the tests by replicates begin to warn.
LEAST_FITTED = 0.01  # the fitted probability of a result that is no outlier
SIZE, TREND, PATTERN = 2.1, 2.3, 2.85  # standard deviations
VARIANCE_FLOOR = 0.1  # keeps a sum that can hardly vary from ruling the maximum; one even chance has 0.25
BINS = 8  # along a design variable, of which every run is a region


def is_unremarkable(results: np.ndarray, fitted: np.ndarray, designs: np.ndarray) -> bool:
    """For ``results [rows]`` with the ``fitted`` probabilities of a yes, at ``designs [rows, design]``."""
    residuals, variances = results - fitted, fitted * (1 - fitted)
    if not np.abs(residuals).max() < 1 - LEAST_FITTED:  # a lost result fails this too
        return False
    # The size is Spiegelhalter's (1986) statistic, and the trend is taken about the runs' weighted middle.
    sizes, order = 1 - 2 * fitted, np.arange(len(results)) / len(results)
    order -= order @ variances / (variances.sum() + 1e-12)
    if residuals @ sizes > SIZE * (variances @ sizes**2 + VARIANCE_FLOOR) ** 0.5:
        return False
    if (residuals @ order) ** 2 > TREND**2 * (variances @ order**2 + VARIANCE_FLOOR / 12):
        return False
    ends = np.arange(BINS + 1) * len(results) // BINS
    for values in (*designs.T, fitted) if designs.shape[1] > 1 else designs.T:
        sums = np.zeros((2, len(results) + 1))
        np.array([residuals, variances])[:, values.argsort()].cumsum(1, out=sums[:, 1:])
        total, variance = np.abs(sums[:, ends, None] - sums[:, None, ends])
        if (total**2 > PATTERN**2 * (variance + VARIANCE_FLOOR)).any():
            return False
    return True
