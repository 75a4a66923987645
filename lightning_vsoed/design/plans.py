"""The planner's next design where one step ahead is not enough: it is the first of the best sequence found.

That is so where a design changes what later ones can do, and in a round, whose designs do not see each other's results.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..inference.particles import Particles
from ..problem.design import DesignSpace
from ..problem.problem import Problem
from ..problem.spaces import Moves
from ..problem.times import Times
from .actions import Actions, Pool
from .fantasies import shared_among
from .joint_utility import JointUtility
from .protocol_search import USEFUL, gains, mismatch
from .search import FINAL_DRAWS, best_of_pool, generations_for, starting_actions
from .sequence_search import Clock, converge, exchange, scattered
from .sequences import Sequences
from .utility import Utility

# Experiments in a plan; the time of a decision grows with them. Times only run on, so all that remain are planned.
STEPS_WITH_HISTORY, STEPS_WITH_MOVES, STEPS_WITH_TIMES = 12, 6, 128
# Finite results are summed over all their combinations, which multiply with each design. For other results, a larger
# round that is filled one design at a time was as good as a plan of it.
STEPS_IN_ROUND = 3
LARGE_ROUND = 16  # designs. In a larger one the later designs fill any gaps that the earlier ones leave.
CONTRASTS, FINITE_CONTRASTS = 64, 512  # a sum over outcomes is cheap, and a threshold needs many draws to be placed
STARTS, OFFSPRING = 32, 15
# A wrong time cannot be taken back, as a wrong move can, so times get more of both.
GENERATIONS, GENERATIONS_WITH_TIMES = 2, 3
# A protocol is searched for once, in so many cycles. Each plan then starts from its rest, and needs less search.
PROTOCOL_CYCLES, STARTS_WITH_PROTOCOL, GENERATIONS_WITH_PROTOCOL = 2, 8, 1
LONGEST_PROTOCOL = 64  # experiments
# By the Laplace approximation. A short plan affords more of them, and each simulated path has a cost of its own.
TRUTHS, TRUTHS_IF_SHORT, TRUTHS_WITH_PATHS = 24, 64, 3
NESTED_TRUTHS = 10
FIRST_STARTS_BY_SLOT = 8  # the plan has already placed its first design roughly
EARLIER_IN_ROUND = 6  # of the latest designs are starts too, since a round often repeats them


def reach(problem: Problem) -> int:
    """How many experiments a plan spans: more than one where a design changes what later ones can do."""
    kinds = {type(part.space) for part in problem.design.parts}
    if any("history" in model.observe_wants for model in problem.models):
        return STEPS_WITH_HISTORY
    return STEPS_WITH_TIMES if Times in kinds else STEPS_WITH_MOVES if Moves in kinds else 1


def is_near_linear(joint: JointUtility) -> bool:
    """Whether the Laplace approximation gives the gain of its own best plan, so that plans can go by it."""
    problem = joint.particles.filter.simulator.problem
    steps = min(problem.horizon, max(reach(problem), min(problem.batch, STEPS_IN_ROUND)))
    sequences, joint = Sequences(problem.design, joint.past, steps), replace(joint, contrasts=0)
    return mismatch(*gains(joint, _best_plan(joint, sequences), repeats=1)) <= USEFUL


def starting_protocol(joint: JointUtility, space: DesignSpace, horizon: int) -> Tensor:
    """The best fixed designs by the Laplace approximation, ``[horizon, design]``."""
    sequences = Sequences(space, joint.past, horizon)
    *_, best = converge(joint, sequences, scattered(sequences, 1), Clock(), PROTOCOL_CYCLES)
    return sequences.decode(best)[0, 0]


def needs_protocol(problem: Problem, horizon: int) -> bool:
    """Whether a design changes the state of a system for longer than a plan would span."""
    return reach(problem) == STEPS_WITH_HISTORY < horizon <= LONGEST_PROTOCOL


def steps_in_round(left: int, batch: int, space: DesignSpace, finite: bool, near_linear: Callable[[], bool]) -> int:
    """How many designs are planned together, of those ``left`` in a round. Two yes/no questions should cut in thirds.

    None are where no estimate of a joint gain is cheap, or choices are many: each is then the best after those before.
    """
    if space.choices or not 1 < batch <= LARGE_ROUND:
        return 0
    if finite:
        return min(left, STEPS_IN_ROUND) if left > 1 else 0
    return left if batch <= STEPS_IN_ROUND and near_linear() else 0


def plan_utility(particles: Particles, utility: Utility, steps: int, near_linear: Callable[[], bool]) -> JointUtility:
    """The cheapest sound estimate for a plan. ``particles`` lack the fantasies that the one-step ``utility`` has."""
    joint = JointUtility(utility.particles, utility.weights, fantasies=utility.fantasies)
    if utility.likelihoods[0].form == "finite" and steps <= STEPS_IN_ROUND:
        return replace(joint, contrasts=shared_among(FINITE_CONTRASTS, utility.fantasies))
    if not near_linear():
        return replace(joint, contrasts=CONTRASTS)
    if joint.follows_paths:
        return joint
    # The Laplace approximation counts pending designs like planned ones, without the noise of fantasies.
    return JointUtility(particles, utility.weights, pending=utility.history.designs[:, particles.history.stage :])


def planned_designs(
    joint: JointUtility,
    space: DesignSpace,
    steps: int,
    suggested: Tensor | None,
    hints: Tensor,
    protocol: Tensor | None = None,
) -> Tensor:
    """The best plan found, ``[batch, steps, design]``.

    ``suggested`` and ``hints`` are as for ``best_designs``. The last ``steps`` rows of a ``protocol`` are a start.
    """
    past = joint.past
    sequences, actions = Sequences(space, past, steps), Actions(space, past)
    plan = _best_plan(joint, sequences, protocol)

    def with_first(pool: Pool) -> Tensor:
        later = plan[:, :, 1:].expand(-1, len(pool), -1, -1)
        plans = sequences.allowed(torch.cat([pool.designs[:, :, None], later], 2))
        plans[:, :, 0] = pool.designs
        return plans

    def score(pool: Pool, draws: int) -> Tensor:
        return joint(with_first(pool), _truths(joint, steps) * (2 if draws >= FINAL_DRAWS else 1))

    # The first design is the one that is run, so it gets a search of its own, with the later ones held.
    own = Pool(actions.nearest(plan[:, :, 0]), plan[:, :, 0])
    given = own if suggested is None else Pool(actions.nearest(suggested), suggested) + own
    listed = actions.listed()
    count = FIRST_STARTS_BY_SLOT * (1 + int(actions.continuous.sum()))
    earlier = past[:, :0] if space.ordered or joint.follows_paths or joint.contrasts else past[:, -EARLIER_IN_ROUND:]
    starts = starting_actions(actions, count, earlier, hints) if listed is None else listed
    generations = 0 if listed is not None else 1 if space.ordered or joint.follows_paths else generations_for(actions)
    return with_first(best_of_pool(actions, given, starts, score, 1.0, generations))[:, 0]


def _best_plan(joint: JointUtility, sequences: Sequences, protocol: Tensor | None = None) -> Tensor:
    """``[batch, 1, steps, design]``."""
    # For a round's last two designs, screening the starts is enough: each gets a search of its own.
    in_round = (
        not (sequences.space.ordered or joint.follows_paths or joint.contrasts) and sequences.steps < STEPS_IN_ROUND
    )
    if protocol is None:
        starts = scattered(sequences, STARTS)
        generations = GENERATIONS_WITH_TIMES if sequences.times else 0 if in_round else GENERATIONS
    else:
        rest = sequences.encode(protocol[-sequences.steps :].expand(len(sequences.past), 1, -1, -1))
        starts = torch.cat([rest, scattered(sequences, STARTS_WITH_PROTOCOL).expand(len(rest), -1, -1, -1)], 1)
        generations = GENERATIONS_WITH_PROTOCOL
    elite = exchange(joint, sequences, starts, _truths(joint, sequences.steps), generations, OFFSPRING)
    return sequences.decode(elite[:, :1])


def _truths(joint: JointUtility, steps: int) -> int:
    if joint.contrasts:
        return NESTED_TRUTHS
    return TRUTHS_WITH_PATHS if joint.follows_paths else TRUTHS_IF_SHORT if steps <= STEPS_IN_ROUND else TRUTHS
