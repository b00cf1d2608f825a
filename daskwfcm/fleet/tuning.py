"""Every number that ``changes`` and ``drift`` chose rather than derived, with its reason.

Lengths count the windows in which a sensor reported. Evidence is a log likelihood ratio.
"""


# What is kept of an object

# Prototypes' shapes differ in few ways, such as width, skew and tails. So many directions are
# kept for each variable, and the rest of a shape counts by its length alone.
SHAPE_DIRECTIONS = 3
# Coordinates, in units of the prototypes' size, are cut off here so that float32 holds them.
FARTHEST = 1e12
# Sensors are examined in batches of about this many coordinates, which bounds a task's memory.
NUMBERS_PER_BATCH = 2**18
# The peers

# The fleet's swing is a median over so many sensors in each window. At the most, its error is a
# ninth of one sensor's noise. Long histories get fewer, to stay near this many numbers in all.
LEAST_PEERS, MOST_PEERS, PEER_NUMBERS = 16, 128, 2**20
# A sensor is compared with the peers outside its own fold, so that it is never its own peer.
FOLDS = 8
# Sweeps of the median polish that parts the sensors' own levels from the swing. Two settle it.
POLISH_SWEEPS = 2
# This share of the largest gaps is cut down in measuring a spread, so that faults do not set it.
SPREAD_TRIM = 0.02
# Steps count up to this many least departures in judging how far a sensor follows the fleet.
LARGEST_STEP = 4.0
# It follows at all if their steps agree in sign by this many standard errors more than by chance.
LEAST_AGREEMENT = 3.0
# A lasting change

# The default for the windows that a new state must hold: one is an odd day, and two in a row
# happen by chance in any large fleet.
MIN_WINDOWS = 3
# A move costs as much as ``min_windows`` clear windows less this slack, so that windows which
# fall a little short of the new prototype still add up to one.
SLACK = 0.6
# The evidence that a change needs. It is the log of prior odds of 1 to 20,000 for each window,
# so that a year of a steady fleet of fifty shows about none.
NEEDED_EVIDENCE = 10.0
# A move covers at least this share of the way between two prototypes. Less is wavering.
LEAST_WAY = 1 / 3
# The way from a cluster to noise, as a share of the squared noise distance. Ordinary objects lie
# below a fifth of it, so they are clearly no noise.
WAY_TO_NOISE = 0.5
# Before and after are compared over so many times ``min_windows``. Three weeks of days outlast a
# spell of weather, and are short beside a season.
HORIZON = 7
# The correlation of neighbouring windows counts up to this, as its estimate is poor beyond.
MOST_CORRELATION = 0.8
# Within one cluster, a change must be as large as the spread of all objects of the fleet. It must
# also be so many times a sensor's noise beside its peers, so that before and after hardly overlap.
DEPARTURE_SPREADS, DEPARTURE_NOISES = 1.0, 2.5
# A gain may begin in a calm spell, where it shows little. So a step counts from this share of
# that size, if it has the whole size over so many horizons after it.
LEAST_ONSET, ONSET_HORIZONS = 0.5, 4
# A move is dated again, with a width for each side, if one side scatters this many times as much.
# The second round measures both sides without the windows that the first has moved.
WIDER, DATING_ROUNDS = 2.0, 2
# A change against the peers is theirs if they show this much evidence of a step, and the sensor's
# own readings made less than the share below of it.
PEER_EVIDENCE = NEEDED_EVIDENCE / 2
LEAST_OWN_SHARE = 0.25
# A move is the fleet's if the others went at least this share of the same way.
FLEET_SHARE = 0.5
# Two shifts are alike from this squared cosine, which is half of a right angle.
ALIKE = 0.5
# Sensors that leave one cluster together speak for the fleet if they are so many, and this share.
LEAST_CROWD, LEAST_CROWD_SHARE = 3, 0.1
# Drift

# A model is out of date when objects lie this many times as far, in squared distance, as in its
# fit. What it fails to describe is then as large as the scatter that it was fitted with.
STALE_MISFIT = 2.0
# An object counts up to this misfit, so a ninth of the fleet must be lost to reach the above.
MOST_MISFIT = 10.0
# The worst object of a window is left out if it has this many: one fault is no reason to refit.
LEAST_TO_TRIM = 3
# Refit once the logs of misfit over STALE_MISFIT add up to this. That takes three windows at the
# largest misfit, or ten at a misfit of 3, and so a spell of odd weather passes.
REFIT_EXCESS = 4.0
# Data that is too short for that sum needs this much for each window, a misfit of about 7.
EXCESS_PER_WINDOW = 1.25
