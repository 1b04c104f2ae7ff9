"""The tuned constants of the search and its starts.

They were chosen on simulated and real data, against many random starts. Heights are in
log-likelihood. Each source of starts has a test that fails without it.
"""

#: The most Newton steps from one start. Climbs along a ridge take about a hundred.
NEWTON_STEPS = 200
#: A fit has converged when Newton's method could add less than this, which moves no
#: estimate by a hundredth of its standard error.
CONVERGED = 1e-5

#: The starts are climbed on about this many subjects, which show all the peaks' shapes.
SAMPLE = 1000
#: Each further sample is this much larger, so that its peaks are a few steps away.
GROWTH = 10
#: With no more subjects than this, a handful of them can raise a peak of their own.
FEW = 120
#: With no more subjects than this, a model's starts can miss the best peak of a model
#: that is nested in it.
VERY_FEW = 24
#: Past this many rows a subject, whitening is most of the work and the data pin the
#: correlation down, so the search settles the correlation first.
LONG_SERIES = 40
#: Past this many entries of X, the search also settles the correlation first.
LARGE_DESIGN = 50_000

#: A peak this far below the best does not overtake it in a richer model or more data.
MARGIN = 8.0
#: The margin where each climb is costly, and so is cut short sooner.
COSTLY_MARGIN = 4.0
#: A point this far below the best peak, before any climb, may lead to a higher one.
CLOSE = 2.0
#: Peaks this close under an approximate objective may change places under the true one.
TIED = 0.3
#: A peak this far above all others, and above symmetry, keeps its lead in a resample.
UNRIVALLED = 5.0
#: A sample whose skewness gains this much has told its direction.
CLEAR_SKEWNESS = 3 * MARGIN

#: The directions of skewness tried for each skewed effect, with many subjects.
DIRECTIONS = 4
#: The directions tried for each skewed effect, with no more than ``FEW`` subjects.
DIRECTIONS_FOR_FEW = 6
#: From this many skewed effects, with many subjects, the starts race. Leaving out the
#: lower half at the outset would be twice as fast, but loses one maximum in 200.
MANY_EFFECTS = 5
#: The share of the way to an infinite λ at which most starts lie: far enough to leave
#: the flat region about zero.
REACH = 0.88
#: The share of the way to an infinite λ at which a second round's starts lie.
FAR_REACH = 0.97
#: The largest √(Δ'D⁻¹Δ) of a start. At 1 λ is infinite, and no climb leaves that edge.
NEAR_THE_EDGE = 0.998
#: The largest share of the errors' noise that a start adds to the effects, since
#: skewness can show in a direction where a symmetric fit finds no variance.
NOISE = 0.25
#: The dispersion, over the errors', of effects that only a few subjects show.
FAINT = 0.01
#: The share of the effects' variance that one of them must have to stand for all.
MOST_VARIANCE = 0.5
#: The angles, whose sines are the errors' skewness, on either side of the flat region.
ERROR_ANGLES = (-0.9, 0.9)
#: A skewness below this share of its range may have stalled on its way through zero.
STALLED = 0.2

#: The degrees of freedom of the t weights in a rough fit to all the subjects.
MILD_DF = 4.0
#: The degrees of freedom of the t weights that keep a rough fit to its subset.
SEVERE_DF = 0.5
#: The share of the subjects in a subset that gets a rough fit of its own.
SUBSET = 0.4
#: The shares in smaller subsets, of the closest-fitting subjects. Zero is one subject.
SMALL_SUBSETS = (0.15, 0.0)
