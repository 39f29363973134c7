"""The priors of the default model. docs/method.md states the model that they belong to.

Inputs span [0, 1], and a side's responses have a standard deviation of 1. D is the effective
number of inputs, `gp.covariance.Inputs.count`.
"""

import math
from typing import NamedTuple

# The degrees of freedom of each `StudentT`.
FREEDOM = 4.0


class StudentT(NamedTuple):
    """A prior on a logarithm: log(median) + scale · t, with `FREEDOM` degrees of freedom.

    Attributes:
        scale: That of each value's own deviation.
        shared: That of a deviation which all inputs have in common.
    """

    median: float
    scale: float
    shared: float = 0.0


# One side's GP

# An RBF's lengthscale over √D; a Matérn's is longer, by `gp.covariance.STRETCH`.
LENGTHSCALE = StudentT(0.2, 0.6, shared=0.5)
# The median for an indicator, whose two values are a whole range apart.
INDICATOR_LENGTHSCALE = 0.6
# The levels of one category share this fraction of the variance of their own deviations.
LEVELS_IN_COMMON = 0.65
# A main effect's standard deviation over the interactions', times √D.
MAIN_EFFECT = StudentT(1.0, 0.6, shared=0.6)
# A linear trend's standard deviation, over that of the rest of its main effect.
TREND = StudentT(0.1, 1.5)
# On an input of L levels, degrees from L on are aliased. A cubic then has this share of its size.
ALIASED_DEGREE = 0.1
# Beside a season or an offset for each group, an input's polynomials have this share of their size.
BESIDE_A_SEASON = 0.2
# The standard deviations of the function and of the noise.
AMPLITUDE = StudentT(1.0, 0.5)
NOISE = StudentT(0.15, 1.0)
# An input warp's slope at 0, over that at 1.
INPUT_WARP = StudentT(1.0, 1.3)
# The exponential of the sinh-arcsinh warp's skew, and its tail weight. The prior odds of a warp
# against none are even.
SKEW = StudentT(1.0, 0.7)
TAIL_WEIGHT = StudentT(1.0, 0.1)
# Where all of a side's rows are censored, its constant is normal about their limit, with this
# deviation.
BEYOND_LIMITS = 3.0
# It may also lie just past the limit, by about this much. In a jump's size, its distance is:
LEAST_DEPTH, DEPTH = 0.1, StudentT(0.5, 1.5)
# The log odds of each Matérn order. Measured responses are seldom as smooth as a formula.
ORDER_LOG_ODDS = {1.5: 0.0, math.inf: -2.0}
# Effect sparsity (Box and Meyer 1986): of more numeric inputs than this, the RBF takes only so many
# to be active. Their share multiplies its `MAIN_EFFECT` median and its `INPUT_WARP` scale.
ACTIVE_INPUTS = 6
# As that share falls to zero, its lengthscales' own scale and the orders' log odds move to these.
SPARSE_LENGTHSCALE_SCALE, SPARSE_ORDER_LOG_ODDS = 1.5, {1.5: -4.0, math.inf: 0.0}
# In a large data set, the scale of each neighbourhood's log lengthscales, amplitude and noise about
# the empirical-Bayes values.
LOCAL_DEVIATION = 0.25
# With a user's kernel, the scale of each side's raw parameters about the model's.
OWN_DEVIATION = 1.5


# Calibration

# The log of a factor on the GP's variance is N(μ, σ²). These are the mean and deviation of μ's
# normal prior, and the scale of σ's half-normal one.
VARIANCE_OFFSET, VARIANCE_SPREAD = (0.1, 0.2), 3.0
# No row of a design with three levels checks the GP between them. There, the shoulder has a
# further error of this deviation, and the tail twice that; with four levels, half.
BETWEEN_LEVELS = 0.3
# That error also has these multiples of a quadratic's lack of fit, and of a hidden step.
LACK_OF_FIT_FACTOR, HIDDEN_STEP_FACTOR = 1.5, 0.4
# A factor on a new observation's variance, as the tree was chosen to fit the training rows.
NEW_ROW_FACTOR = 1.12
# The local scale of the variance has an inverse-gamma prior, worth so many observations.
LOCAL_VARIANCE_STRENGTHS = 1.0, 3.0, 10.0
# Far from a plateau's rows, the variances of the bulk, the shoulder, the tail and an outlier.
PLATEAU_END_VARIANCES = 1.0, 3.0, 9.0, 1.0


# Beyond the censoring limits, the shifts of the same four components, as multiples of the mean's
# distance past the limit times the share of censored rows.
DEPTH_FACTORS = 0.0, 1.5, 3.0, 0.0
# The GP may also overshoot there. So the bulk lies nearer to the limit by this share of that
# distance, and has a further deviation of this share.
OVERSHOOT = 0.2, 0.3
# With only so many exact readings to show the amplitude, those shifts are doubled.
ROWS_FOR_AMPLITUDE = 6

# The rows and the inputs

# The chance that a row is a pasted copy of another.
PASTED_ROW_RATE = 0.05
# The log odds that responses are on a logarithmic scale, if the largest of a well-separated
# group is this many times the least.
LOG_RESPONSE_LOG_ODDS, LOG_RESPONSE_SPAN = -5.0, 20.0
# A yield spans decades only downwards, and is seldom logarithmic. So these log odds are added, in a
# share that fades as the largest response nears so many times the median.
CAPPED_RESPONSE_LOG_ODDS, LOG_RESPONSE_RISE = -15.0, 100.0
# Readings of one sign with a limit of detection are often concentrations, and have these instead.
DETECTION_LIMIT_LOG_ODDS = 0.0
# In their span, a value below the limit counts as this many times smaller than it.
BELOW_A_LIMIT = 19.0
# The scale turns straight at a multiple of the largest response. That is the largest over the
# median, over `LOG_RESPONSE_SPAN`, within these limits. So a yield is not forecast past its top.
LOG_HEADROOMS = 0.4, 3.0
# The log odds that an input whose values crowd at one end is on a logarithmic scale.
LOG_SCALE_LOG_ODDS = -2.0
# The log odds that a numeric input has a season of a given period, and that its values name groups.
SEASON_LOG_ODDS, GROUP_LOG_ODDS = -8.0, -2.0
# The log odds that the response follows directions that are not axes; and the deviation of each
# input's weight in such a direction.
ROTATION_LOG_ODDS, ROTATION_STEP = -5.0, 0.5
# Calibration counts the weights of this many rotated directions as fitted parameters.
ROTATED_DIRECTIONS = 3.0
# The odds that a category's levels form families, and the weight of the family in a level's
# embedding.
FAMILY_ODDS, FAMILY_CLOSENESS = 1 / 20, 0.8


# Sources

# The grid of a source's correlations with the largest source, and the log odds of a negative sign.
SOURCE_CORRELATIONS = (0.9999, 0.999, 0.99, 0.95, 0.85, 0.7, 0.45, 0.15)
OPPOSED_SOURCE_LOG_ODDS = -2.0
# The log odds that the two are in the same units; and else the Student-t scale of the log of the
# ratio of their scales.
SAME_UNITS_LOG_ODDS, SOURCE_SCALE = 4.0, 1.5
# The deviation of a linear trend by which a source differs from the largest, and its log odds. In a
# few real rows, a steep one is mostly a misreading of other differences.
SOURCE_TRENDS = (0.0, 0.0), (0.1, -1.0), (1.0, -5.0)
# The log odds that a source has nothing in common with the others.
UNRELATED_SOURCE_LOG_ODDS = -5.0
# A source with fewer rows than this has the noise of the largest, in proportion to its scale.
ROWS_FOR_OWN_NOISE = 12
# A source with fewer rows than this gets a model discrepancy away from its rows, as its agreement
# with the largest is uncertain.
ROWS_FOR_AGREEMENT = 16
# A regression on a source's few rows hides some of its discrepancy from the model. So this multiple
# of the regression's error is added away from those rows. It fades out as they near this number, or
# that of the largest source's rows.
REGRESSION_ERROR_FACTOR, ROWS_FOR_DISCREPANCY = 2.0, 64
# It is at most this many deviations, as the model sees a larger discrepancy itself.
HIDDEN_DISCREPANCY = 0.08

# The partition

# The chance that a node is split. Above 1/2, the prior's trees could be infinite.
SPLIT_CHANCE = 0.5
# The odds that a split follows a boundary of another outcome or of the labels, and not its own.
SHARED_ODDS = 1.0
# The chance that a row's label names another region than its own.
WRONG_LABEL_RATE = 0.02
# The log odds that two named regions meet where no outcome jumps.
UNSEEN_BORDER_LOG_ODDS = -2.0
# The deviation of an outcome's jump into a region where it has no rows, over that of its responses.
UNMEASURED_JUMP = 3.0
# The uncertainty about a point's region that remains anywhere, as a region may hold no row yet.
HIDDEN_REGION_DOUBT = 0.02
# The chance that a side is a constant plus noise, and that the sides below a split are constants
# with one noise. Other pairs of sides are as likely to share their hyperparameters as not.
CONSTANT_CHANCE = 0.4
# The log odds that such sides are parallel planes instead.
PLANE_LOG_ODDS = 0.0
# Parallel GPs are at least this share of the responses' range apart. Less is misfit, and no step.
LEAST_STEP = 0.002
# The ratio of the scales of two sides with separate hyperparameters.
SIDE_SCALES = StudentT(1.0, 1.5)
# A boundary is the zero set of a latent GP of variance 1, plus a constant of this variance.
BOUNDARY_OFFSET = 1.0
# Its lengthscale, over the points' extent: boundaries are mostly near straight.
BOUNDARY_LENGTHSCALE = StudentT(0.8, 0.5, shared=1.5)
# The log odds of a boundary with much shorter lengthscales than that.
WINDING_LOG_ODDS = -10.0
# The noise on the latent GP, which lets a label disagree with it.
BOUNDARY_NOISE = StudentT(3e-3, 1.5)
# The penalty on a split for each nat of `Split.confusion`, as regions must be separable in the
# inputs.
CONFUSION_COST = 0.6
# Each nat of confusion raises the temperature of the rivals' weights by up to this much.
CONFUSION_HEAT = 3.0
# Tied responses may lie among the others, at a rate that is the probit of a latent GP. These are
# the log odds of that, against a plateau, and the prior on its noise.
OVERLAPPING_TIES_LOG_ODDS, OVERLAPPING_TIES_NOISE = -1.0, StudentT(0.6, 0.8)
# The Beta prior on a side's share of outliers.
OUTLIER_RATE = 0.05, 10.0
# An outlier's typical error, over that of the side's other rows.
OUTLIER_SIZE = 30.0
# The variance of the outliers' log errors is scaled inverse-χ², with these degrees of freedom and
# this scale. The prior on their mean is worth this many outliers.
OUTLIER_SPREAD = 3.0, 0.3, 0.1
# A reading whose known variance is under this share of its side's is the function, and no outlier.
EXACT_NOISE_SHARE = 1e-5
# The odds that a lone outlier is a narrow peak of the function instead.
PEAK_ODDS = 0.1
# The error in a side's hyperparameters makes its predictions Student-t, with this freedom.
RESIDUAL_FREEDOM = 10.0


# The chance of a value that nothing foresees. Its Cauchy tail keeps every log density finite.
UNFORESEEN_CHANCE = 1e-9


# Reading a jump

# A jump's size is read from sides with this many times their fitted signal variance.
UNDERSMOOTHING = 9.0
# The chance that a jump between two readings is exactly at one of them, as at a round number.
JUMP_AT_A_READING = 0.1


# Rules

# The nats that a rule pays for each input that it reads, and for each row that it gets wrong.
RULE_INPUT_COST, RULE_ERROR_COST = 5.0, 3.5

# Failed runs

FAILURE_HYPOTHESES = {
    "sharp region": 0.4,
    "gradual region": 0.15,
    "region and background": 0.15,
    "background alone": 0.3,
}
# The latent GP's lengthscale in a unit square.
FAILURE_LENGTHSCALE = StudentT(0.5, 0.7, shared=1.0)
# The latent GP's noise at a sharp edge, and at a gradual one.
FAILURE_EDGE_NOISES = 1e-3, 0.4
# The Beta prior on the rate of failures that happen anywhere.
BACKGROUND_FAILURE_RATE = 1.0, 4.0


# Several outcomes

# The log odds that two outcomes' errors are correlated at all.
CORRELATION_LOG_ODDS = -2.0
# So many outcomes are a curve, if the typical one is correlated so closely with some other.
CURVE_OUTCOMES, CURVE_CORRELATION = 8, 0.95
# Fewer are modelled as a curve is, if each one's errors are correlated so closely with another's.
ALIKE_CORRELATION = 0.85
# A curve's variance is that of its scores times a factor of mean 1: the factors' shares and values.
CURVE_VARIANCE_FACTORS = (0.75, 0.25), (0.2, 1.5), (0.045, 6.0), (0.005, 48.5)
# A point whose region is in doubt lies beyond that region's rows, where curves change fastest. So
# its scores' variances grow by this factor times the chance that it is in another region.
EDGE_VARIANCE_FACTOR = 25.0
