"""Every number that was chosen rather than derived, with its reason.

Tolerances, margins and gains are shares of the objective unless their comment says otherwise.
"""

# The sample

# More objects than this slow the restarts and save no further read.
MOST_SAMPLED = 65536
# However wide the rows are, a cluster needs this many sampled objects to be placed at all.
LEAST_SAMPLED_PER_CLUSTER = 64
# The most extreme objects join the sample, so that a tiny, far cluster is seen. They take at most
# this share of it, and at most so many come from each direction.
EXTREME_SHARE, MOST_EXTREMES = 1 / 8, 16
# If less than this share of the objects is usable, the sample came out too small: draw it again.
LEAST_USABLE_SHARE = 1 / 8
# A thread pays for itself on this many objects of one kernel, or on this many numbers of one run.
OBJECTS_PER_THREAD, NUMBERS_PER_THREAD = 8192, 2**17

# Restarts

# Restarts run on a part of the sample with this many objects, or with so many for each cluster.
PART_SIZE, PART_SIZE_PER_CLUSTER = 4096, 256
# Distinct solutions that are followed at once. Each one costs a kernel in every full read.
FINALISTS = 6
# Rough runs keep the main axes of each shape, found from so many objects. The variables share the
# second number of axes, but each gets between the last two.
OBJECTS_FOR_AXES, SHARED_AXES, LEAST_AXES, MOST_AXES = 1024, 32, 4, 12
# Variables × axes stay within the first number. Beyond it, they keep so many axes of all together.
WIDE, WIDE_AXES = 192, 48
# A rough run stops at this gain, or after so many iterations, or if at its present rate it would
# need more than the last number to catch up with its best rival.
SCOUT_TOL, SCOUT_ITERATIONS, CATCHING_UP = 1e-4, 60, 20
# Their fuzzy steps are made this much longer. At 2, a prototype would swing for ever.
STRIDE = 1.7
# Exact descents stop at these gains: when they move to the whole sample, and before the full
# reads. Each only has to be good enough for the next ranking.
ARRIVAL_TOL, SAMPLE_TOL = 1e-3, 6e-5
# A run that is this far behind the best on a part does not catch up.
PART_MARGIN = 0.05
# At most so many distinct leaders of the part go on to the whole sample.
ARRIVALS = 8
# Where rivals are close, the search goes on in so many other parts, and each sends so many leaders.
OTHER_PARTS, LEADERS_PER_PART = 2, 3
# A sample of n objects ranks solutions to within the first number ÷ √n, which is about 2.5 standard
# errors. A small one still gets no wider margin than the second.
RANKING_ERROR, SAMPLE_MARGIN = 0.3, 0.004
# The runner-up gets this margin, because it may differ by a small cluster, which is sampled poorly.
RUNNER_UP_MARGIN = 0.02
# Where the sample is all the data, runs within this margin are iterated to a fraction of ``tol``.
EXACT_MARGIN, EXACT_TOL_FRACTION = 2e-3, 1e-3
# Two solutions are the same if their prototypes pair off within this share of the mean squared
# distance inside clusters.
SAME_SOLUTION = 0.01
# Rounds of moving one cluster. A round is idle if it gains less than the second number. One idle
# round ends the search, or several where a rival is so close that the objective must be rugged.
SWAP_ROUNDS, IDLE_GAIN = 5, 3e-3
RIVAL_MARGIN, IDLE_ROUNDS_WITH_RIVALS = 0.01, 3
# A cluster is moved to the best of so many objects.
PLACES_TRIED = 6

# The collapse into the barycenter

# The paper's m. A higher one only blurs the clusters.
USUAL_M = 1.5
# A safe m goes this share of the way from 1 to the threshold of collapse. Prototypes draw
# together long before the threshold, and the weights then learn too little.
SHARE_OF_THRESHOLD = 0.3

# Choices from the data

# Tails are heavy above this kurtosis. A logistic distribution has 4.2, and an exponential one 9.
HEAVY_KURTOSIS = 5
# A variable's kurtosis and median are known well enough from this many objects.
OBJECTS_FOR_TAILS = 8192
# Location hides a shape if clusters that are free of it explain this much more of that shape.
# Gains from merely trading one component for the other stay below it.
HIDDEN_SHAPE = 1 / 3
# Pilot fits only rank options, so they use this many objects, and few starts if they have a lead.
OBJECTS_FOR_PILOTS, PILOT_STARTS = 1536, 3
# On few objects more starts cost next to nothing, as long as objects × starts stays below this.
PILOT_OBJECT_STARTS = 1536
# The numbers of clusters that are tried: always up to the first, and then until so many beyond
# the best, up to the most that a reader can take in.
CLUSTERS_ALWAYS_TRIED, CLUSTERS_BEYOND, MOST_CLUSTERS = 12, 3, 30
# Nor are more tried than leave this many objects to a cluster: any few objects look like a group.
LEAST_PER_CLUSTER = 4
# A cluster that cuts through a group costs this much, where one more group gains 1. So a gap that
# shows only among many clusters, as one of many tests may by chance, does not decide.
COST_OF_A_CUT = 0.5
# A shortlist has at most so many entries, whose stability is judged from so many resamples.
SHORTLISTED, SHORTLIST_RESAMPLES = 4, 6
# More clusters are plausible only if the unexplained share falls at least as this power of their
# number. It falls by 2/d in a round cloud of d dimensions.
LEAST_SLOPE = 0.1
# Unless they part more groups, they must also explain this much more of all the variation.
LEAST_MORE_EXPLAINED = 0.01
# Stability is that of a fit on this many objects. With more, nearly any partition is stable.
OBJECTS_FOR_STABILITY = 2048
# A cluster that is less stable than this is mostly chance (Hennig, 2007).
LEAST_STABILITY = 0.6

# Gaps

# Gaps are sought among this many objects, in so many windows from one center to the other.
OBJECTS_FOR_GAPS, GAP_WINDOWS = 4096, 5
# The tube holds this share of the two clusters' members. Its squared radius, in lengths of the
# tube, is at least the second number, so that rounding does not decide on a line.
TUBE_COVERAGE, THINNEST_TUBE = 0.9, 1e-6
# A gap holds less than this share of the sparser end. Two equal normal groups reach that at 3.6
# standard deviations apart, and the dents in a bent cloud do not.
GAP_DEPTH = 0.5
# It must also lie this many standard errors below, which chance does once in 400 times.
GAP_SIGNIFICANCE, GAP_CHANCE = 2.8, 1 / 400
# Smaller clusters than this are not counted as groups: a few outliers also lie beyond a gap.
LEAST_GROUP = 8
# With fewer objects for each cluster than this, finding no gap proves nothing.
LEAST_FOR_VERDICT = 10
# With this many for each cluster, a gap of seven standard deviations is nearly always found.
AMPLE_FOR_GAPS = 20

# Leaps

# A leap first spans at most this many steps. The limit grows after a leap that used all of it,
# and shrinks after one that failed.
FIRST_REACH, REACH_GROWTH, REACH_SHRINK = 4.0, 3, 4
# One leap changes the logarithm of a weight by no more than this, which keeps weights finite.
MOST_LOG_CHANGE = 20
# A leap learns from so many earlier moves. In all other directions it spans the second number of
# plain steps, which saves a tenth of the leaps against one.
MOVES_REMEMBERED, USUAL_LEAP = 10, 2.0
# Gains are judged over rounds of so many leaps, since a single one may gain little by chance.
LEAPS_IN_A_ROUND = 2

# The full reads

# "auto" stops when all that is left to gain is within this many times ``tol``. That is stricter
# than plain iteration, which holds only one step's gain to ``tol``.
LEEWAY = 3
# A first forecast may be too high by this much, and each read divides that by the second number.
FORECAST_DOUBT, DOUBT_DECAY = 1e-4, 4
# Without some damping at first, the sample's noise carries a few runs into another optimum.
FIRST_DAMPING = 0.015
# A prototype that is the mean of n ÷ c sampled objects is off by a squared length of c ÷ n of the
# objective. A move may be so many times that, or as long as the second number. Beyond that, the
# corrected sample promises gains that are not there, and each such move wastes a read.
TRUSTED_NOISES, LEAST_TRUSTED = 8, 8e-3
# In the corrected sample, no object adds more than this many times the mean to the objective. With
# more, heavy tails cost reads; with less, the sample understates what is left to gain.
MOST_PULL = 8
# Finalists have at most this many clusters between them, which cost as much as several reads.
CLUSTERS_IN_A_READ = 64
# Damping is multiplied or divided by this factor, and is at least the second after a bad move.
DAMPING_FACTOR, DAMPING_AFTER_RISE = 4, 1e-3
# The objective's curvature along its flattest directions, as a share of the plain step's. Damping
# shortens moves along them the most, so a damped forecast is scaled up by 1 + damping / this.
FLAT_CURVATURE = 0.02
# The corrected sample is solved to this fraction of ``tol``, or until a round adds only the second
# share to what has been gained, since the next read corrects it again anyway.
CORRECTED_TOL_FRACTION, CORRECTED_ENOUGH = 0.1, 4e-3

# Noise

# An object is a gross outlier if it is this many times as far from the median as is usual.
OUTLIER_FACTOR = 20
# The median that outliers are measured from needs no more objects than this.
OBJECTS_FOR_MEDIAN = 8192
# ``noise="auto"`` is this multiple of the squared distance that holds this share of the objects.
NOISE_FACTOR, NOISE_COVERAGE = 5, 0.9

# Principal components

# A scatter matrix with up to this many rows is summed whole, in one read. It then takes 8 MiB.
WHOLE_SCATTER = 1024
# A larger one is searched with this many directions beyond twice those wanted, which saves reads.
SPARE_DIRECTIONS = 28
# That search stops at this error, as a share of the largest eigenvalue, or after so many reads.
LANCZOS_TOL, MOST_LANCZOS_READS = 1e-7, 20

# Learning from labels. The first five were chosen on 12 real sets, and held on 12 others.

# Each variable keeps its location and this many principal axes of its shape.
SHAPE_AXES = 6
# This share of the covariance is replaced by each variable's own dispersion, which is at least
# the second share of its total.
SHRINKAGE, LEAST_CLASS_DISPERSION = 0.05, 1e-3
# With this many labels in a class, the labelled objects make half of its centre.
LABELS_FOR_HALF = 5
# The labelled objects make at least this share of the covariance.
LABELS_IN_COVARIANCE = 0.3
# More rounds let the classes drift from their labels towards whatever clusters the data has.
LABELLING_ROUNDS = 8
# The covariance has at most this many rows, so with many variables each keeps fewer axes.
MOST_FEATURES = 2048
# Labels are held out in this many folds. Of each class, so many labelled objects take part in that.
FOLDS, LABELS_GATHERED = 5, 1024

# Chance

# Chance is judged on at most and at least so many objects, against at least so many simulated ones.
OBJECTS_FOR_CHANCE, LEAST_FOR_CHANCE, SIMULATED_OBJECTS = 2048, 12, 512
# Objects are like independent samples if their variance is within these multiples of that of such
# samples. Both limits widen by a factor of exp(the last number / √objects).
LIKE_CHANCE, CHANCE_DOUBT = (0.7, 1.4), 4
# Readings with a correlation of 0.8 from one to the next vary this many times as much by chance.
NEAR_CHANCE = 9
# If the middle half of the objects vary less than this times as much, the rest differ for a cause.
MOST_ARE_CLOSER = 0.25
# Means are constant if they vary by less than so many outermost steps' share of them. Independent
# readings give 12, and centred ones 1 to 3. Fewer levels than the second number show no tails.
TAIL_ERRORS, LEVELS_FOR_TAIL_ERROR = 4, 16

# Descriptions

# Traits are ranked on this many objects.
OBJECTS_FOR_TRAITS = 8192
# A trait sets a cluster apart if a member exceeds another object in 70% of pairs, or in 30%.
NOTABLE_CONTRAST = 0.4
# That must be so many standard errors from chance, or the gap so many deviations within clusters.
REAL_CONTRAST = 3
# A window lacks readings below this share of what a quarter of all reach. February is above it.
FULL_WINDOW = 0.9
# Clusters follow a coordinate if they explain this share of what its commonest value does not.
FOLLOWING = 0.9
# They only order by size if one factor each explains this share, and the factors span so much.
ONLY_SIZE, LEAST_SIZE_RATIO = 0.9, 1.5

# Warnings

# Nearly all is noise when the clusters hold less than this share of what the noise cluster does.
NEARLY_ALL_NOISE = 0.05
# Memberships are flat when their modified partition coefficient is below this.
FLAT_MEMBERSHIPS = 0.02
# Prototypes coincide within this share of the mean squared distance inside clusters.
COINCIDING = 3e-3
# A variable stands still, or has two values, if that holds for this share of objects or readings.
NEARLY_ALL = 0.9
# Cells are the same within this share of the variable's standard deviation over all objects.
SAME_CELL = 1e-6
# A reading is in one of two states if it is within this share of the distance between them.
NEAR_A_STATE = 0.02
# The clusters say nothing about a variable of which they explain less than this share.
UNEXPLAINED = 0.1

# Rounding

# A gain below this is the rounding of the objective in float64.
LEAST_GAIN = 1e-15
# A dispersion below this share of the total is rounding. Flooring it there keeps weights finite.
LEAST_DISPERSION = 1e-26
# A dispersion below this share of the total has vanished, as far as any real data goes.
VANISHED = 1e-12
# A cluster with less than this share of the heaviest one's mass is empty.
EMPTY_MASS = 1e-25
# Corrected sums carry the rounding of float32 products, as a share of the correction.
CORRECTION_ROUNDING = 1e-6
# Products may run in float32 only for values below this, whose sums cannot overflow it.
LARGEST_FOR_FLOAT32 = 1e30
# This stands in for 0 in a divisor or a logarithm.
TINY = 1e-300
