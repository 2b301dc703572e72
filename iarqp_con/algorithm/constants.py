"""The constants of the method that are no options, each with its reason and what it is relative to."""

from iarqp_con.arrays import EPS

# The start, and failed evaluations
INWARD_SHARES = (1e-3, 1e-2, 0.1, 0.5)  # of the way to the interior, from a start at which f fails
ATTEMPTS = 30  # draws of a random oracle that may fail in a row
KEPT = 0.03  # the share of the distance to a failing face that a step leaves
NEAREST = 1e-100  # to a failing bound; nearer, powers of the distance would underflow
REACHED = 1e-9  # a step that leaves this share of the distance to a bound has reached it
WEAR, FORGOTTEN, MOST_STRIKES = 0.85, 0.05, 4.0  # what a good step leaves of a face's failures; their range
PRESSED, BENT = 1e-6, 1e-3  # a cusp's slack, relative to x; and the change of its slope over that slack
KEPT_POINTS = 1000  # variables, up to which the history holds points and steps

# Scaling
RESCALING = 2  # the lengths are measured each time that the iterations have grown by this factor
REACH = 10.0  # the longest length, in sizes of its variable
TOKEN = 1e-3  # a start this small, relative to its curvature's length, stands for zero and tells no size
FAINT = 1e-10  # a variable whose whole size changes f by less than this share says nothing of f's size
INERT = 1e-12  # a share of f's size, over the others' length, that is only the rounding of a derivative
SLIGHT = 1e-14  # a change in f, relative to its terms, that rounding alone may cause
USERS_SPREAD, OWN_SPREAD = 300.0, 30.0  # how uneven the lengths may be in the user's units, and in ours
DRIFT = 1e4  # how far they may all drift from the units
TRUST = 10.0  # how far a first step of the size of x, or of 1, may be from the lengths
FADING = 100.0  # f's size falls by at most this in a step, since the rounding of its terms may remain
FEW = 10  # variables; among more, chance alone spreads the extremes in proportion

# The step
FORCING = 0.1  # where a step is costly, the model's φ₁ need only fall to this share of the step's decrease
CURVED_FORCING = 1e-3  # the same on small curved sets, where each further digit may cost a solve
COSTLY_SIZE = 100  # variables, above which a step on a curved set, or in uneven units, is costly
LEEWAY, SHORTENINGS = 1.2, 20  # a step may pass the radius by this factor, which saves a solve; most solves

# Its corrections
LEAST_COSINE = 0.3  # between a step and the last, for the third derivative to be known along it
LARGEST_SHARE, ALIGNED = 0.7, 0.9  # of the step, for Chebyshev's; a longer one is cut if this is its cosine
DAMPING = 100.0  # relative to the step's own: along flat directions that correction would be mostly error
GOOD_ENOUGH = 0.9  # the ρ of a step that needs no correction, and of one that values have placed
CORRECTIONS, RECOVERED = 5, 0.5  # of one step in a fit; the share of the shortfall that each must promise
EXTENSIONS, FARTHEST = 2, 10.0  # values along a step, and how far each may lie, relative to the last
WORTH_A_VALUE = 100.0  # a gain, relative to the values' resolution, on which a correction spends one

# σ
LEAST_SIGMA, GREATEST_SIGMA = 1e-200, 1e200  # its products with lengths neither vanish nor overflow
PAPER_RANGE = 1e-16  # the paper's least σ, relative to its first
FIRST_PULL = 1e-6  # the first σ pulls with this share of the slope, at a hundred lengths of a first step
EXACT, CLOSE = 1e-7, 0.01  # values of |1 − ρ| for which the Taylor polynomial is exact, and nearly so
GOOD, POOR, WILD = 0.75, 0.1, -1e3  # values of ρ
RESOLVED = 1e4 * EPS  # a step shorter than this, relative to x, changes the gradient by rounding alone

# The relative decrease test. Shares are of |f| now.
AIMED = 1e-13  # where a run stops stepping: a few hundred roundings of f
PASSED = 1e-9  # the Newton decrement that a success may leave, since models differ
MARGINAL = 1e-7  # a decrement under this gets only one try, since rough curvature makes such
COARSEST = 1e-2  # no tol widens a share beyond this
REMNANT, CRAWL = 1e-14, 12  # under this share of the largest |f|, so many iterations must gain COARSEST
SHORT_MOVE = 3e-6  # of a variable's size: what `certify` lets Newton's step move it
DISTINCT = 10.0  # a decrease is told from the gradient's error if it is this many times as large

# Measured curvature
STALE, FRESH = 12, 60  # iterations for each variable, and in all, within which updates mostly serve
MISJUDGED, REMEASUREMENTS = 300.0, 4  # one that changes a length by this factor is made again, so often
FIRM = 1e-4  # a constraint holds if leaving it by the lengths costs this share of f's size
NUDGE = 1e-10  # a move, relative to each variable, that is far above rounding and yet local

# Valleys. Curvatures are relative to the Hessian's diagonal, and lengths are those that it gives.
VALLEY_SIZE = 300  # variables, up to which the Hessian's spectrum is cheap
WEAK = 1e-5  # a curvature that a measurement may miss, and that Newton's step may be too short to show
UNRESOLVED = 8 * EPS  # one that the rounding of the entries hides
FELT = 1e-3  # a change in f, relative to f, that no cancellation in it passes for
WIDENING, WIDEST = 100.0, 1e24  # the growth of a probe that f does not feel, and its limit
BACKTRACKING = 8.0  # the shrinking of one along which the slope has promised in vain
SPANNED = 30  # lines, up to which a value for each pair is spent however short the run has been
CONJUGATE = 0.2  # lines are nearly so if the matrix of their cosines has no eigenvalue under this
TURNS = 6  # of such lines: each gains a factor of 1 / FELT² or more, and doubles span 1e32

# Stalls and noise
PATIENCE = 12  # iterations without any progress, after which an exact run has stalled
IDLE = 2  # such iterations, after which an estimated Hessian is measured
STUCK = 4  # such iterations, after which a run on a face tries a point inside
SPARED = 8  # under linear convergence, one in so many of them gets a certificate
HOPELESS = 60  # rejections in a row, after which no step counts as progress
GAIN = 0.5  # a new least φ₁, relative to the last
NOISE_OF_VALUE, NOISE_OF_LARGEST = 1e-6, 1e-11  # the most that passes for noise, of |f| now and at most
SHRUNK = 0.6  # a step this much shorter than the last tells a model's error, which shrinks, from noise
BLURRED, LOST = 30, 3  # multiples of the gradient's error, within which a bound on φ₁ is partly or all noise
LEAD_TO_GO_ON = 3  # of failed draws in a vote: to go on by mistake costs only an iteration

# The derivative check
CLEAR = 1e4  # an error counts once it is this many times the error of the values
ALIKE, STEADY = 0.8, 0.1  # two rates within this factor, or errors within this share, are the same
MINOR = 1e-2  # an error in the slope, relative to φ₁, that a run can bear
SUSPICIONS = 3  # in a row, before values are spent on one
SHORTEST, LONGEST = 1e-6, 1e-2  # a probe, relative to the suspect step or to x
BLUR = 20  # a slope over a length is known to this many times the error of the values, over that length
RATIO, RUNGS = 8.0, 14  # between the lengths of a last look's probes, and their greatest number
SILENT_REACH, KINK_REACH = 1e-4, 1e-7  # of a last look's first probe, relative to each variable's size
LOCAL = 1e-5  # of the largest |f|: a probe that changes f by less can hide a decrease of only 1e-9 of that

# The unboundedness test
FAR, FAR_ENOUGH = 1e20, 1e12  # times the start's size; the second where rounding leaves the set no slack
LOW = -1e6  # below this value, a failure may be an overflow
DEEP = -1e150  # relative to the first value and step: a decrease that ends the search before it overflows
LEVELLING = 1e-9  # a loss of this share of the rate of decrease, from stride to stride, is not rounding
STRIDE, PROBES = 100.0, 24  # the growth of a stride along the ray, and their greatest number
RUN_UP, PACE = 4, 1.4  # steps in a row, each of which gains by this factor more than the one before
STEADY_RUN = 16  # iterations, from which a decrease that keeps its pace is suspect
LAGGING = (0.3, 3e-2, 1e-4, 0.0)  # shares of the fastest variable's pace that may go nowhere
