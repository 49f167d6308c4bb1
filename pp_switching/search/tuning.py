"""The search's constants. Money is in shares of the *potential*: from the start down to the bound."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Of one iterated local search."""

    min_gain: float  # what an action must save to be taken; it keeps topologies lean
    temperature: float  # the typical loss at which a kick is still accepted
    combination_share: float  # of the rounds
    kicks_per_action: float  # without a gain, before a restart
    continuation_share: float = 0.9  # of the work


EXPLORING = Settings(min_gain=1e-4, temperature=1e-3, combination_share=0.0, kicks_per_action=3)
REFINING = Settings(
    min_gain=1e-5, temperature=1e-4, combination_share=0.5, kicks_per_action=math.inf, continuation_share=0.75
)
BALANCED = Settings(min_gain=5e-5, temperature=1e-3, combination_share=0.06, kicks_per_action=3)
IN_AC = Settings(min_gain=1e-4, temperature=1e-3, combination_share=0.4, kicks_per_action=3)

# Descents
SCREENED = 60  # flips at a time
MISSES = 3  # flips that the screen misjudged before it is run again
ADVERSE_APPEAL = 0.1  # of a flip that the duals speak against, beside one that they favour as much
STALE_PROMISE = 0.3  # the share of its screened gain that a flip must still bring after another
GAINS_TO_GO_ON = 3  # a pass that gains less than so many times `min_gain` is the last
FADING = 1.5  # the power of the distance from a kick by which flips lose their appeal
FIRST_GAINS, LAST_GAINS = 30, 1 / 50  # times `min_gain`: in the first descent, and before a restart
FRONTIER_BREADTH, FRONTIER_TRIES = 3, 2  # times `SCREENED`, and the flips that are then evaluated
GREEDY_SHARE = 0.3  # of the time
EXACT_TRIES = 40  # the same, at most, where all flips were screened

# Kicks and restarts
UNDOING, FORCING = 0.5, 0.6  # the shares of kicks that undo and that force an action; some do both
MOST_UNDONE, MOST_EXCHANGED = 8, 3
HARMLESS, RUINOUS = 0.01, 0.5  # a kick's damage is told apart only between these
DAMPING = 0.7  # the power on the weights of a draw, which gives the lesser ones a chance
LEAD_TO_FOLLOW = 0.01  # for less, a search that restarts does not follow another's better topology
FEWEST_ACTIONS = 5  # a local optimum with fewer gets as many kicks as one with these
WORK_OF_A_COMBINATION = 30
WORK_OF_A_ROUND = 0.1  # a round that finds no move still has to end a limit on work
GAP_USED = 0.9  # the rest is left for undoing idle actions at the end

# Continuations
WORK_OF_A_CONTINUATION, WORK_OF_A_KICK = 100, 8  # for patience, a leap counts as so many kicks
BEFORE_SQUEEZING = 0.92  # of the time; then the best topology gets the actions of least gain too
DESCENT_SHARE = 0.1  # of the time, before the first
WORTH_A_DESCENT = 0.3  # a topology that is worse by more than this is given up

# A topology per snapshot
SNAPSHOT_GAINS = (1e-3, 3e-4, 1e-4)  # `min_gain` by round: first the few actions that matter most
CARRIED_GAIN = 1e-3  # `min_gain` while a neighbour's topology is fitted to a snapshot
SHARED_FIRST = 2000  # actions times snapshots, up to which one shared topology is searched first
STRETCH_MISSES = 6

# Repair
FEASIBLE = 1e-6  # MW
TRIED_PER_STEP = 12
MOST_STEPS_WITHOUT_GAIN = 60
TABU_STEPS = 2, 12
