"""How much work is done, and how much at a time. The model is in `priors`, and none of it here."""

# An explanation that is this many nats behind its rivals has no weight. The search's other limits
# on evidence are multiples of it.
NEGLIGIBLE = 5.0
# Where a row's place and its response disagree, neither counts for more nats than this.
OVERRULES = 8.0
# A value that lies this many standard deviations from another is plainly not that one.
PLAIN_DEVIATIONS = 3.0
# Up to this many rows may agree by chance, and so show no pattern.
FEW_ROWS = 3
# From this many points on, one stray cannot pass for noise, and the search screens its fits.
MANY_POINTS = 100
# What needs only a rough fit takes a sample of this many rows. Past a large sample, sparing
# work on each point repays some work in advance.
SAMPLE_ROWS, LARGE_SAMPLE = 256, 1024
# Steps that alternate stop after this many rounds, if they have not settled.
MOST_ROUNDS = 6
# The step of a forward difference, in units over which the function bends.
DIFFERENCE = 1e-5
# A low-rank covariance leaves out this share of the signal's variance, which rounding would too.
LEFT_OUT = 1e-12

# Covariances of this many points with a GP's stay in the processor's cache, and so do this many
# values.
BLOCK_POINTS, BLOCK_VALUES = 256, 2**18
# A chunk of test points has at most this many, and this many values, which bounds the memory.
CHUNK_POINTS, CHUNK_VALUES = 2048, 2**20
# Each cache of fits or of sample paths holds this much.
CACHE_BYTES = 320 * 2**20
# This many values stand for those that a gap in the inputs could have.
SCENARIOS = 32
# Only so many first inputs may be turned, as the turn is a matrix in every saved model.
TURNED_INPUTS = 48
