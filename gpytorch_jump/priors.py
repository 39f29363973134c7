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
# The levels of one category have this share of their own deviation in common.
LEVELS_IN_COMMON = 0.65
# A main effect's standard deviation over the interactions', times √D.
MAIN_EFFECT = StudentT(1.0, 0.6, shared=0.6)
# A linear trend's standard deviation, over that of the rest of its main effect.
TREND = StudentT(0.1, 1.5)
# The standard deviations of the function and of the noise.
AMPLITUDE = StudentT(1.0, 0.5)
NOISE = StudentT(0.15, 1.0)
# An input warp's slope at 0, over that at 1.
INPUT_WARP = StudentT(1.0, 1.3)
# The exponential of the sinh-arcsinh warp's skew, and its tail weight. A side is as likely to have
# no warp.
SKEW = StudentT(1.0, 0.7)
TAIL_WEIGHT = StudentT(1.0, 0.1)
# Where all of a side's rows are censored, its constant is normal about their limit, with this
# deviation.
BEYOND_LIMITS = 3.0
# The log odds of each Matérn order. Measured responses are seldom as smooth as a formula.
ORDER_LOG_ODDS = {1.5: 0.0, math.inf: -2.0}
# Effect sparsity (Box and Meyer 1986): of more numeric inputs than this, the RBF takes only so many
# to be active. Their share multiplies its `MAIN_EFFECT` median and its `INPUT_WARP` scale.
ACTIVE_INPUTS = 6
# As that share falls to zero, its lengthscales' own scale and the orders' log odds move to these.
SPARSE_LENGTHSCALE_SCALE, SPARSE_ORDER_LOG_ODDS = 1.5, {1.5: -4.0, math.inf: 0.0}
# In a large data set, each neighbourhood's lengthscales, amplitude and noise lie this near to
# the empirical-Bayes values of all.
LOCAL_DEVIATION = 0.25
# With a kernel of the user's own, each side's raw parameters lie this near to the model's.
OWN_DEVIATION = 1.5


# Calibration

# The log of a factor on the GP's variance is normal. Its mean has a normal prior, with this mean
# and deviation, and its own deviation a half-normal one.
VARIANCE_OFFSET, VARIANCE_SPREAD = (0.1, 0.2), 3.0
# A new reading errs by this much more variance than the rows that the tree was chosen to fit.
NEW_ROW_FACTOR = 1.12
# The local scale of the variance has an inverse-gamma prior, worth so many observations.
LOCAL_VARIANCE_STRENGTHS = 1.0, 3.0, 10.0
# Far from a plateau's rows, the variances of the bulk, the shoulder, the tail and a stray reading.
PLATEAU_END_VARIANCES = 1.0, 3.0, 9.0, 1.0


# Beyond the limits, the same four lie farther out than the mean does, by these multiples of its
# depth times the share of censored rows.
DEPTH_FACTORS = 0.0, 1.5, 3.0, 0.0

# The rows and the inputs

# The chance that a row is a pasted copy of another.
PASTED_ROW_RATE = 0.05
# The log odds that an input whose values crowd at one end is on a logarithmic scale.
LOG_SCALE_LOG_ODDS = -2.0
# The log odds that the response follows directions that are not axes; and the deviation of each
# input's weight in such a direction.
TURN_LOG_ODDS, TURN_STEP = -5.0, 0.5
# Calibration counts so many directions' weights as fitted.
TURNED_DIRECTIONS = 3.0
# The odds that a category's levels form families, and the share of its place that a level has in
# common with its family.
FAMILY_ODDS, FAMILY_CLOSENESS = 1 / 20, 0.8


# Sources

# A source's correlation with the largest one is any of these, or with these log odds its opposite.
SOURCE_CORRELATIONS, OPPOSED_SOURCE_LOG_ODDS = (
    (0.9999, 0.999, 0.99, 0.95, 0.85, 0.7, 0.45, 0.15),
    -2.0,
)
# The log odds that the two are in the same units; and else the Student-t scale of the log of the
# ratio of their scales.
SAME_UNITS_LOG_ODDS, SOURCE_SCALE = 4.0, 1.5
# The log odds that a source has nothing in common with the others.
STRANGER_LOG_ODDS = -5.0
# A source with fewer rows than this has the noise of the largest, in proportion to its scale.
ROWS_FOR_OWN_NOISE = 12
# With fewer than this, it has a further error away from its rows, as its agreement is unknown.
ROWS_FOR_AGREEMENT = 16

# The partition

# The chance that a node is split. Any more, and the prior's trees could be infinite.
SPLIT_CHANCE = 0.5
# The odds that a split follows a boundary of another outcome or of the labels, and not its own.
SHARED_ODDS = 1.0
# The chance that a row's label names another region than its own.
WRONG_LABEL_RATE = 0.02
# The log odds that two named regions meet where no outcome jumps.
UNSEEN_BORDER_LOG_ODDS = -2.0
# The doubt about a point's region that remains anywhere, as a region may hold no row yet.
HIDDEN_REGION_DOUBT = 0.02
# The chance that a side is a constant plus noise, and that the sides below a split are constants
# with one noise. Other pairs of sides are as likely to share their hyperparameters as not.
CONSTANT_CHANCE = 0.4
# The ratio of the scales of two sides that do not.
SIDE_SCALES = StudentT(1.0, 1.5)
# A boundary is the zero set of a latent GP of variance 1, plus a constant of this variance.
BOUNDARY_OFFSET = 1.0
# Its lengthscale, over the points' extent: boundaries are mostly near straight.
BOUNDARY_LENGTHSCALE = StudentT(0.8, 0.5, shared=1.5)
# The log odds of a boundary with much shorter lengthscales than that.
WINDING_LOG_ODDS = -10.0
# The noise on the latent GP, which lets a label disagree with it.
BOUNDARY_NOISE = StudentT(3e-3, 1.5)
# Regions are places. Labels that the inputs predict no better than a blind guess cost this share
# more than their boundary's evidence says.
CONFUSION_COST = 0.6
# Each such nat raises the temperature of the rivals' weights by this much.
CONFUSION_HEAT = 3.0
# Tied responses may lie among the others, at a rate that is the probit of a latent GP. These are
# the log odds of that, against a plateau, and the prior on its noise.
MINGLED_TIES_LOG_ODDS, MINGLED_TIES_NOISE = -1.0, StudentT(0.6, 0.8)
# The Beta prior on a side's share of strays.
STRAY_RATE = 0.05, 10.0
# A stray's typical error, over that of the side's other rows.
STRAY_SIZE = 30.0
# The logarithms of the strays' errors have a variance that is scaled inverse-χ², with this freedom
# and scale. The prior on their mean is worth this many strays.
STRAY_SPREAD = 3.0, 0.3, 0.1
# The error in a side's hyperparameters makes its predictions Student-t, with this freedom.
RESIDUAL_FREEDOM = 10.0


# Reading a jump

# A jump's size is read from sides with this many times their fitted signal variance.
UNDERSMOOTHING = 9.0
# The chance that a jump between two readings is right at one of them, as round numbers are.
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
