"""Every constant of the estimators that was chosen by trial, on the development part of the bank of problems.

docs/methods.md states the model in which they stand, and benchmarks/error_bars measures their effect.
"""

RELATIVE_ROUND_OFF = 1e-13
"""Values that differ by less than this share of their size are taken as equal."""

RELATIVE_NOISE = 1e-12
"""Differences between two solves that are below this share of the output show no law."""

# The prior of the mean differences.

TYPICAL_ORDER = 1.5
"""The median order of convergence: between that of a first-order scheme and that of linear elements."""

ORDER_SPREAD = 2.0
"""The factor that is one standard deviation of the order, which leaves room for 1/2 and for 4."""

LEAST_SCATTER = 0.02
"""How closely differences follow their law at best. Less would trust three levels as if they were exact."""

WINDOW = 8
"""How many of the last differences are fitted: enough to tell a geometric law from an algebraic one."""

ODDS_OF_ALTERNATION = 0.1
"""Of a law whose signs alternate, against one whose signs do not, as in most schemes."""

SHARE_OF_OWN_PRIOR = 0.1
"""What an output that borrows its law keeps of its own prior, so that its data can still overrule that."""

LARGEST_HIDDEN_TERM = 0.1
"""Of a term that hides in the noise of the mean differences, beside the root mean square of their samples."""

UNSEEN_LINES = 8.0
"""How many lines of mixed differences, like each that is seen, may lie hidden beside it, as on a ridge."""

# The variances.

HIDDEN_KURTOSIS = 4.0
"""The true excess kurtosis over that of the samples, which show only a part of a heavy tail."""

KURTOSIS_OF_EXTREMES = 64.0
"""The excess kurtosis of a QMC rule's error where that is the error of its one most extreme point."""

SAMPLES_OF_EXTREMES = 0.1
"""That is half so where the rule leaves the variance that this many random samples hold."""

VARIANCE_MARGIN = 0.5
"""Standard deviations added to the variance, because a run stops when its error happens to look small."""

# The plan.

WARMUP = 128
"""The first samples of the coarsest term, which show a kurtosis. Each other term gets as much work."""

LEAST_WARMUP = 4
"""The fewest samples of a difference with light tails. Its neighbours' prediction is worth as many."""

LARGE_BIAS = 0.6
"""The share of the tolerance above which a bias is always reduced, since it is known less well than noise."""

NEGLIGIBLE_ERROR = 0.1
"""A share of an error that is not worth any work."""

NEGLIGIBLE_SQUARE = 0.1
"""The same of a squared error. Without it the error would be only a twentieth smaller."""

SMALL_WORK = 0.1
"""The share of the work that may be spent on a test which may gain nothing."""

RARE_EVENT_WARMUPS = 64
"""An output that is all 0 or all 1 is sampled this much longer: an event of 1e-3 then shows itself."""

JUMPS_SHOWN = 2.0
"""How many jumps of an output that repeats values each level should show. One alone gives no rate."""

# The control variate.

CLEAR_GAIN = 2.0
"""An output keeps its plain mean unless the control cuts the variance so much, which is hardly chance."""

CONTROL_WINDOW = 3
"""How many of the last sizes of a lattice judge the gain. One alone is uncertain by a factor of two."""

KURTOSIS_OF_REMAINDER = 30.0
"""The least excess kurtosis of what the control leaves, which is quartic. Few samples do not show it."""

TAIL_BEYOND_EXTREME = 0.5
"""How far the mean beyond a largest sample exceeds it: by 0.3 of it if quartic, and more if lognormal."""

MOST_MISFIT = 0.2
"""The share of the tolerance that the error of a control's mean may take. Its square is small."""

REFUTING_ERRORS = 6.0
"""By so many standard errors the scaled samples must miss the cubature's mean to show that it is wrong."""

# The distribution.

RAMP = 3.0
"""The width, in spreads of the output, over which one sample of a difference would blur a step."""
