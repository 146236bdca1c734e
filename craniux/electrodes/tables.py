"""The codes of faults, and the rows of the arrays that the judge's compiled rules share."""

# Up to `POPPING` a channel is unusable. The rest are remarks.
GOOD, FLAT, RAILED, SWAMPED, BRIDGED, QUIET, DETACHED, LOUD, POPPING, HUMMING, JOINED, WEAKER, STRONGER = range(13)

# The rows of a table of levels: of the last half second, or as a model stored them. `craniux.messages.levels` has
# their meanings.
AT_LEVEL, AT_HISS, AT_MAINS, AT_NEAREST, AT_LIKENESS, AT_COLOUR = range(6)

# What is remembered from hop to hop. First, the log ratios to training.
LEVEL_TREND, HISS_TREND = 0, 1
# What is usual for the channel. `USUAL_RHYTHMS` is its RMS from 6 to 35 Hz.
USUAL_NEAREST, USUAL_RHYTHMS, USUAL_LEVEL, USUAL_LIKENESS, USUAL_COLOUR = range(2, 7)
# Recent means: the share of time in which it was faint white noise, the log ratio of its hiss to its slow waves, one
# minus its best correlation with another channel, and how far its colour is below the highest.
WHITE_SHARE, TILT, UNLIKENESS, PALLOR = range(7, 11)
MEMORY_ROWS = 11

USUAL_WEIGHT = 1 / 80
TINY = 1e-9
