"""The constants that can change an answer, each with its reason or its source.

Tolerances and step limits of numerical methods, numbers of random draws, sizes of blocks, rules for
reading files and the settings of the paper's experiments stand beside the code that uses them. So
do the factors inside a single detector's formula, such as the shape of a filter's edge.
"""

import ast
import inspect
import sys
from itertools import pairwise

import pandas as pd

# Levels of tests

CHOICE_LEVEL = 0.05
"""The usual level, where a wrong choice costs little: tests for seasons, time effects, unit roots
and white noise, and the test that confirms a difference between trials."""

FINDING_LEVEL = 0.01
"""Stricter, where a rejection is reported as a finding: tests for breaks, a seasonal lag, unequal
units, lines, events, autocorrelated residuals, and lags beyond instantaneous mixing."""

FAULT_LEVEL = 0.001
"""Strictest, for outliers, unequal trial means and the faults that a fit warns of. Every fit is
screened for many of them, and sound data should pass all."""

CLEAR_Z = 4.0
"""The standard errors by which a rhythm stands out in any bin, or two channels count as mixed."""

# Priors, on channels of unit variance

DEFAULT_MAX_NOISE = 0.9
"""The largest share of a channel's variance that may be noise, when the order is unset. A channel
of pure noise could hide a signal that mediates any link."""

SIGMA_WEIGHT = {False: 0.25, True: 1.25}
"""The weight of the innovations' log determinant, which keeps their covariance regular, by whether
the prior is cautious: smooth noise could otherwise absorb a signal."""

CORRELATION_WEIGHT = 2.0
"""The weight of the log determinant of the innovations' correlations, which keeps them from 1.
Without it a shared source could mimic the links of short series, and the tests lose half their
power there."""

NOISE_WEIGHT = 0.5
"""The weight of the log variance of white noise and of a shared source. At zero the gradient
vanishes, so a fit that got there could never leave."""

COLORED_WEIGHT = {False: 1.0, True: 2.5}
"""The weight of coloured noise's log standard deviation, by whether the prior is cautious."""

STEP_PRECISION = {False: 0.5, True: 0.25}
"""The precision of each step in a smooth spectrum's log level, by whether the prior is cautious."""

LOADING_PRECISION = 4.0
"""The precision of a shared source's loadings: a standard deviation of half the channel's."""

FREQUENCY_PRECISION = 10.0
"""The precision of the logit of a rhythm's frequency, which keeps it near the peak it starts at."""

BANDWIDTH_PRECISION = 1.0
"""The precision of a rhythm's log bandwidth: a standard deviation is a factor of e."""

DIFFUSE_VARIANCE = 1e4
"""The variance of a trial's own mean: as good as diffuse, and it loses few digits."""

PRIOR_WIDTH = 2.5
"""Bands allow for parameters this many times as far from the prior's centre as it expects. On the
noisy macroeconomic VAR of the impulse benchmark, 2 covers only 88%."""

# The shape of the noise

CORNERS = (0.03, 0.14, 0.48)
"""Where a smooth spectrum may step, as shares of the band: about evenly spaced in log frequency."""

SLOW_CORNER = 0.006
"""A further corner for slow drifts, which only long trials show."""

RHYTHM_WIDTHS = (0.005, 0.01, 0.02)
"""The bandwidths at which rhythms are looked for, as shares of the band. Smooth noise and the VAR
take broader ones."""

LINE_WIDTH = 1e-4
"""A line's width in cycles per observation: its phase holds for some three thousand points."""

# The order

LARGEST_ORDER = 40
"""The most lags that are tried unasked, since the work grows with the cube of the order."""

SCHWERT_LAGS = 12
"""Schwert's rule for the most lags to try: this many times the fourth root of rows / 100."""

ROWS_PER_COEFFICIENT = 5
"""The fewest rows for each coefficient of an equation; with fewer, the criteria overfit."""

PRIOR_PER_ROW = 12
"""The most that (channels - 2) order³ may be for each row. The prior's precision on an equation
grows so, and beyond this it would set the noise whatever the data say."""

ROWS_PER_LAG = 2.5
"""The fewest rows of a trial for each lag, so that most of its rows have a full past."""

# Trends, breaks and panels

SCREENING_LAGS = 8
"""The lags that a check looks at, which is two years of quarterly data: in Johansen's test, in the
response to spikes, and beyond an order in the residuals and in a scan of orders."""

BREAK_TRIM = 0.1
"""The share of the sample at each end and between breaks, as in Bai and Perron (2003)."""

SHIFT_PER_BREAK = 1.6
"""A break at an estimated date moves a unit-root test's 5% point by about this much: from -2.86 to
-4.44 (Perron and Vogelsang, 1992), with a trend from -3.41 to -5.08 (Zivot and Andrews, 1992)."""

SHIFT_PER_GIVEN_BREAK = {False: 0.5, True: 0.8}
"""The same for a given date, by whether there is a trend. In mid-sample, where it moves most, the
simulated 5% point goes from -2.86 to about -3.4, and with a trend from -3.41 to about -4.25."""

MOST_SEASONS = 60
"""A longer season is fitted by harmonics, of which as many terms are tried."""

MANY_TRIALS = 10
"""With this many trials, or blocks of time, a distribution can come from their number: that of the
tests whatever the roots, and that of a robust covariance, which is refused with fewer."""

MOST_UNIT_ROOT_ROWS = 2000
"""A unit root survives thinning, so a longer series is read at every few rows."""

LEAST_PERSISTENCE = 0.3
"""Below this correlation of neighbours a channel does not wander, and needs no test."""

WANDERING_SHARE = 0.2
"""Among many short stationary series a few fail to reject a unit root by chance, so fewer than this
share do not make a system integrated."""

# Outliers and a moving variance

OUTLIER_MARGIN = 1.15
"""The threshold for outliers is raised by this factor, since the local scale is an estimate."""

OUTLIER_SCALE_ROWS = 61
"""The rows that give the local scale: enough that a few outliers do not set it."""

HUGE_SHOCK_SHARE = 0.1
"""A shock with this share of all the squared errors would decide the tests alone, and is masked."""

VOLATILITY_GAIN = 0.005
"""What a moving variance must add to twice the cross-validated log-likelihood for each value, so
that a long recording is not rescaled for a trifle. In all it must add `AIC_MARGIN`."""

# Filters and lines

SCREENING_ROWS = 500
"""Fewer rows do not show a moving variance, a filter, a line or a slow drift."""

DETAILED_LENGTH = 32
"""In shorter segments a resonance looks like a filter's edge, or like a line."""

LOW_PASS_DEPTH = 28.0
"""The least depth of a low-pass filter's stop band, in decibels."""

HIGH_PASS_DEPTH = 4.0
"""The least depth of a high-pass filter's, which is narrow and so is filled by leakage."""

NOTCH_DEPTH = 2.0
"""The least depth of a notch, which is narrower still."""

PEAK_HEIGHT = 6.0
"""A rhythm stands this many decibels above both its sides. A band that is found never omits one."""

STEEPEST_SIGNAL = 24.0
"""In decibels an octave: twice a resonance's tail. A gentler fall is not taken for a filter's."""

FILTER_HEADROOM = 20.0
"""A low-pass is flat where the line along its slope lies this many decibels above the spectrum."""

EDGE_FACTOR = 1.4
"""A band that is given is warned of if the spectrum shows an edge inside it by this factor."""

DRIFT_FREQUENCY = 0.03
"""A high-pass filter whose edge is below this share of the band only removes drifts."""

MAINS = (50, 60)
"""In hertz. A narrow peak elsewhere is a line only if its phase holds throughout."""

USUAL_RATES = (128, 200, 250, 256, 500, 512, 1000, 1024)
"""Where no sampling rate is given, the mains is looked for at each of these."""

MAINS_DRIFT = 0.005
"""How far the mains, as a recorder's clock sees it, may be from that, as a share."""

MOST_LINES = 12
"""The most lines that are modelled: room for the mains and its harmonics."""

KEPT_PHASE = 0.55
"""A sharp resonance is a narrow peak too, but loses its phase. A line keeps this much of it."""

RESOLVING_LENGTH = 512
"""Segments of this many rows tell a line from a resonance by its width."""

STRONG_LINE = 10
"""A line this many times as high as the spectrum around it has its sidebands measured."""

# The spectral likelihood

LONGEST_FILLED = 3
"""A longer run of incomplete rows ends a segment, and a shorter one is interpolated."""

COVERED_SHARE = 0.7
"""The least share of a periodogram's values that are not interpolated; and, if it is to stand in
for the data unasked, of the rows that its segments hold."""

FILLED_UNASKED = 0.1
"""It does so unasked only if at most this share of its values is interpolated."""

INTERPOLATION_LAGS = 6
"""The most lags of the VAR that interpolates gaps, which needs as many rows on each side."""

SHORTEST_SEGMENT = 12
"""A segment of fewer rows has too few frequencies to use."""

TAPER_RISE = 0.1
"""The share of a segment over which the taper rises: less leakage for few rows lost."""

LONGEST_TAPER_RISE = 200
"""The most rows that the rise takes, since long segments leak little."""

FEWEST_CYCLES = 2.5
"""Slower waves than this many a segment hold drifts, and what is left of any high-pass filter."""

LINE_BINS = 1.6
"""The Fourier frequencies left out on each side of a line, into which it leaks."""

LINE_REACH = 0.004
"""The least that is left out on each side of a line, in cycles per observation."""

ROOT_MARGIN = 0.004
"""How near the unit circle a root may come freely, for each cycle per observation of the band."""

EXPLOSIVE_ROOT = 1.05
"""The largest modulus of a root of integrated series, whose estimates scatter about 1."""

CYCLES_PER_BLOCK = 4
"""A band's values are correlated over about a cycle of its width, so each block of a robust
covariance holds several."""

# Sizes at which a faster approximation takes over

MANY_STATES = 60
"""The smoother's work grows with the cube of its states, so a longer model that was chosen stays on
the spectral likelihood."""

MANY_STEPS = 256
"""So does a model whose data need more steps of the smoother, since they cannot be compressed: a
whole trial with trial effects, and a window of 64 rows for each masked spike."""

LARGE_MODEL_PARAMETERS = 250
"""A model with more parameters is large: it gets fewer starts and rougher ascents, and its standard
errors come from the Fisher information, since a Hessian costs two scores for each parameter."""

MATRIX_COEFFICIENTS = 13_000
"""With more coefficients a matrix over all parameters takes gigabytes, and is refused. A fit then
needs the spectral likelihood, and the estimate is tried at the plain VAR's order alone."""

NEIGHBOURHOOD = 6
"""The most channels in which a link is tested: its own two, and the four strongest other causes. Of
more channels the exact likelihood is slow too, and so are the score tests for coloured noise."""

FEW_CHANNELS = 4
"""Up to this many channels, searches that refit the model for each link or channel run unasked, and
coloured noise starts under the whole of each channel's power."""

# Verdicts and intervals

AIC_MARGIN = 10.0
"""A model this far behind in AIC has essentially no support (Burnham and Anderson, 2002)."""

MADE_UP_SIZE = 0.75
"""A link that keeps more of the plain VAR's size than this is not said to be made up."""

MIXING_SINES = (3, 8, 20)
"""The sizes of the bases in which a lagged relation is sought, from smooth to detailed."""

MIXING_BIN = 30
"""The Fourier frequencies that are pooled into a bin of coherency, so that its power is known."""

PIERCE_HAUGH_LAGS = 10
"""The most cross-correlations that the Pierce-Haugh test takes unasked; more dilute its power."""

# Warnings

WEAK_IDENTIFICATION = 0.3
"""Noise is weakly identified if a variance's standard error is this share of the innovation
variance, which sets the size of Granger values."""

NEARLY_SINGULAR = 0.005
"""Below this eigenvalue, in units of the prediction errors, the innovations count as singular."""

OUTLIER_SHARE = 0.02
"""The share of the squared errors at which outliers matter; a few stray rows do no harm."""

OVERSAMPLED = 0.13
"""A band that ends below this, in cycles per observation, needs only a third of the sampling
rate."""

SCREENED_VALUES = 60_000
"""A fault that so many values do not show is no reason to read the rest."""


def table() -> pd.DataFrame:
    """A row for each constant, with its ``name``, ``value`` and ``reason``."""
    rows = []
    for statement, following in pairwise(ast.parse(inspect.getsource(sys.modules[__name__])).body):
        match statement, following:
            case ast.Assign([ast.Name(name)], value), ast.Expr(ast.Constant(str(reason))):
                rows.append((name, ast.literal_eval(value), " ".join(reason.split())))
    return pd.DataFrame(rows, columns=["name", "value", "reason"])
