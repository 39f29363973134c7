"""Limits on work and memory, and the thresholds that truncate the model's approximations.

The priors are in `priors`, but these values can change predictions too. `NEGLIGIBLE` enters the
weights of rival explanations, `OVERRULES` caps the log odds that assign rows to sides, and the
sample sizes and round limits decide which fit is found.
"""

# An explanation that is this many nats behind the best one has no weight, and every rival gives up
# exp(−NEGLIGIBLE) of the best one's weight. The search's thresholds on evidence are multiples of
# it.
NEGLIGIBLE = 5.0
# The cap, in nats, on a row's log odds of a side from its inputs or from its response, so that
# either can overrule the other.
OVERRULES = 8.0
# Two values that differ by this many standard deviations count as well separated.
PLAIN_DEVIATIONS = 3.0
# Up to this many rows may agree by chance, and so show no pattern.
FEW_ROWS = 3
# From this many points on, one outlier cannot pass for noise, and the search screens its fits.
MANY_POINTS = 100
# The size of the subsample for a rough fit; and the number of points past which precomputation,
# such as a low-rank factor, pays.
SAMPLE_ROWS, LARGE_SAMPLE = 256, 1024
# Alternating updates stop after this many rounds, if they have not converged.
MOST_ROUNDS = 6
# The step of a forward difference, relative to the function's lengthscale.
DIFFERENCE = 1e-5
# A low-rank covariance omits this share of the signal variance, which is about the rounding error.
LEFT_OUT = 1e-12

# The points and the values in a block, chosen so that a cross-covariance fits in the CPU's cache.
BLOCK_POINTS, BLOCK_VALUES = 256, 2**18
# The most test points and the most values in a chunk, which bound the memory.
CHUNK_POINTS, CHUNK_VALUES = 2048, 2**20
# The capacity of each cache of fits or of sample paths.
CACHE_BYTES = 320 * 2**20
# The number of candidate values for a missing input.
SCENARIOS = 32
# Only the first so many inputs may be rotated, as every saved model holds the rotation matrix.
ROTATED_INPUTS = 48
# The most principal components of a curve in one region. A region needs as many rows.
MOST_SCORES = 8
