"""Every number in this folder that was chosen rather than derived, with its reason.

Lengths count the windows in which a sensor reported. Evidence is a log likelihood ratio.
"""

# A summary names so many sensors or objects of each kind.
MOST_NAMED = 10

# ---- A lasting change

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
# Against its peers, a sensor must step by this share of the standard deviation of its readings. It
# must also step by so many times its noise, so that before and after hardly overlap.
DEPARTURE_SPREADS, DEPARTURE_NOISES = 0.25, 3.0
# A gain may begin in a calm spell, where it shows little. So a step counts from this share of
# that size, if it has the whole size over so many horizons after it.
LEAST_ONSET, ONSET_HORIZONS = 0.5, 4
# A step is dated twice. The second round measures both sides without the windows that moved.
DATING_ROUNDS = 2
# A change against the peers is theirs if they show this much evidence of a step, and the sensor's
# own readings made less than the share below of it.
PEER_EVIDENCE = NEEDED_EVIDENCE / 2
LEAST_OWN_SHARE = 0.25
# A move is the fleet's if the others went at least this share of the same way.
FLEET_SHARE = 0.5
# Sensors that leave one cluster together speak for the fleet if they are so many, and this share.
LEAST_CROWD, LEAST_CROWD_SHARE = 3, 0.1

# ---- Drift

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
# The clusters' shares are taken over so many windows, which evens out a week. They have shifted
# from this Hellinger distance, as when a cluster of an eighth empties, or halves become 5 to 1.
SHARE_WINDOWS, SHIFTED_SHARES = 7, 0.25

# ---- What is expected of a window

# Readings are cut off here, so that float32 holds their squares.
FARTHEST = 1e15
# Sensors are examined in batches of about this many cells, which bounds a task's memory.
CELLS_PER_BATCH = 2**14
# The length of a window is found from this many of the first gaps between windows.
GAPS_FOR_STEP = 16
# A cycle has at most this many windows: a week of half hours.
LONGEST_CYCLE = 336
# The panel has at most this many sensors, so that a fleet of a dozen sites has some at each. Many
# variables or short windows get fewer, to stay near this many cells for each day.
SMALLEST_PANEL, LARGEST_PANEL, PANEL_CELLS_PER_DAY = 32, 128, 2048
# A member of the panel keeps its seat through a silence of this many windows.
SEAT_KEPT = 30
# A sensor has this many peers: enough to outvote a few that fail together. They are chosen by
# their rhythms in up to so many windows, and must have this share of its windows.
PEERS, RHYTHM_WINDOWS, SHARED_WINDOWS = 10, 256, 0.25
# Sizes are compared in a sample of the windows: at least so many, and at most so far apart.
SIZING_WINDOWS, SIZING_STEP = 32, 3
# Three peers outvote one that is faulty.
QUORUM = 3
# A peer is lively if less than this share of its windows is flat. Rain has more.
MOST_FLAT = 0.2
# A peer's distance is this quantile of its gaps, so it may be faulty in half of its windows. In
# the peers' centre, each counts as far as so many of the closest peers' distances from the median.
CLOSE_SHARE, PEER_REACH = 0.4, 1.5
# An amount is on an even scale below this share of its usual size. It may have this share of
# windows with a negative reading, as from a code for errors.
KNEE, STRAY_NEGATIVES = 0.6, 0.02
# Differences below this share of a value's size are the rounding of float32.
ROUNDING = 1e-5
# The noise is at least this share of the standard deviation of a sensor's readings, so that what
# is small beside their ordinary range is never odd, however steady the sensor.
FLOOR = 0.07
# The line on the peers is fitted in so many rounds, and its slope is at most the second number. It
# may be wrong by the last share, which matters where the peers swing far.
REWEIGHTINGS, STEEPEST, SLOPE_DOUBT = 5, 2.0, 0.07
# A swing of the peers is rare from this many of its standard deviations.
RARE_SWING = 4.0
# Up to this share of the noise's variance goes with the peers' scatter in the window.
DISCORD = 0.5
# A cycle is learnt once it has passed so many times. Chance makes a median's square about 3 mean
# deviations squared over the count, and twice that is taken off.
LEAST_CYCLES, CYCLE_DOUBT = 3, 6.0
# The baseline follows medians of this many windows, so one odd window cannot move it. It starts at
# the median of the first blocks, and its wander is measured over a lag of blocks.
BASELINE_BLOCK, FIRST_BLOCKS, WANDER_LAG = 4, 8, 4
# It makes up these shares of a gap in each block, at the least and at the most. So it forgets in 80
# to 16 windows. It hardly follows a jump of more than so many standard deviations of a block.
BASELINE_GAINS, JUMP = (0.05, 0.25), 4.0
# The noise is measured in this many stretches of time. Its variance is at most so many times that
# within the stretches.
STRETCHES, MOST_OVER_WITHIN = 8, 4.0
# A variable is judged once it has so many sound windows. A causal run starts after the second
# number, and learns anew whenever a history has grown by the factor. That is five times the work.
LEAST_KNOWN, LEAST_PAST, GROWTH = 5, 7, 1.25
# A window is flat if at least so many readings are the same.
TO_BE_FLAT = 6
# A variable is lively if all but this share of its windows have so many different quantiles.
DULLEST_SHARE, LIVELY = 0.05, 4
# Flat spells are rare if there are at most two, and this many for each live window.
RARE = 0.005
# A window should not be flat if this share of the usual spread is expected. Zeros that are not rare
# are dead only beside peers whose rhythm has this correlation with the sensor's.
BUSY, ALIKE_ENOUGH = 0.25, 0.6
# A flat value below this quantile of the live levels may be a limit of detection.
LIMIT_SHARE = 0.1
# An outage has at least this share of zeros more than the peers: one of 32 quantiles. Its
# idleness has risen by the second number, as the zeros took the place of readings that count.
LEAST_ZEROS, LEAST_IDLE = 0.025, 0.02
# The rise of idleness accounts for at least this share of what was lost, or it was a dull day.
IDLED_SHARE = 0.3
# A sensor's usual zeros lie between these quantiles, so it may have outages in most windows.
USUAL_ZEROS = 0.1, 0.25

# ---- Scores and episodes

# A window is odd from this z, and plainly so from the second. The last bounds float32's squares.
ODD, PLAINLY, LARGEST_Z = 3.0, 8.0, 1e6
# Correlations are shrunk by this share, so that variables which are nearly copies do not blow up.
SHRINKAGE = 0.1
# Episodes are sought for a shift of this z. Real sensors wander by less for weeks on end. Beyond
# it z counts by this slope, so one window raises an episode alone from a z of about 9.
SOUGHT_SHIFT, TAIL_SLOPE = 3.5, 0.25
# A window gives at most this evidence against an episode, which is over once the second is lost.
# So it goes on through one ordinary window, but not through two, which count by the last share.
MOST_AGAINST, LOST_EVIDENCE, PLAIN_WORTH = 4.0, 6.0, 0.8
# An episode does not start with windows that add up to less than this share of a later one.
FAINT = 0.25
# A nightly run first judges at least so many old windows, which clears most sensors at little cost.
SETTLING = 8
# Evidence counts half if it was learnt from this many windows.
HALF_LEARNT = 10
# The unrest around a window fades by this factor for each, and lowers the noise to the second.
UNREST_KEPT, CALMEST = 0.95, 0.7
# A flat window raises an episode alone. At a limit of detection it takes a week of days. A score
# counts this evidence by the last factor, which puts dead and stuck windows before most others.
FLAT_EVIDENCE, LIMIT_EVIDENCE, FLAT_SCORE = 12.0, 1.5, 2.5
# Faults last, so a score has this share of the oddness of the windows around it.
CONTEXT = 0.3
# Spells in several variables are one episode if they begin within this many windows.
TOGETHER = 2
# A window has too few readings below this share of those expected.
FEW = 0.6
# A lapse is a run of windows that are silent, or have too few readings. One that is k times as long
# as another is taken to be k to this power times as rare.
LAPSE_TAIL = 3.0
# A sensor's silence has this evidence for each log of its rarity, so one in 500 windows suffices.
# Beside its own lapses it is lent those of a member of the panel, from this many up to one.
SILENCE_WEIGHT, FEWEST_LAPSES = 1.6, 0.1
# Single variables lapse often, as for servicing. Their evidence has this weight, they are lent so
# many lapses, and all their own count as if they were in so many windows.
LAPSE_WEIGHT, LENT_LAPSES, LAPSE_WINDOWS = 1.3, 0.5, 100
