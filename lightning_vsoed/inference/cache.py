"""The particles of recent histories, so that a growing history takes in each result once."""

from torch import Tensor

from ..problem.trajectories import History
from .particles import ParticleFilter, Particles

KEPT, KEPT_BYTES = 64, 2**26  # the most histories, and the most memory, that are kept besides the latest
MILESTONE = 32  # of one long history, the particles after every so many results are kept, for an undo to go on from


def _begins(history: History, start: History) -> bool:
    """Whether ``start`` is all of ``history``, or its first experiments."""
    return (
        history.designs[:, : start.stage].equal(start.designs)
        and history.context.equal(start.context)
        and _same(history.observations[:, : start.stage], start.observations)
    )


def _copied(history: History) -> History:
    """The caller may write to its own tensors later."""
    return History(history.designs.clone(), history.observations.clone(), history.context.clone(), history.pending)


def _same(a: Tensor, b: Tensor) -> bool:
    return bool(((a == b) | (a.isnan() & b.isnan())).all())


class ParticleCache:
    """It changes how long a call takes, and never what it gives."""

    def __init__(self, particle_filter: ParticleFilter) -> None:
        self.filter = particle_filter
        self.recent: list[Particles] = []  # the latest first

    def particles(self, history: History) -> Particles:
        fitting = (known for known in self.recent if _begins(history, known.history))
        found = max(fitting, key=lambda known: known.history.stage, default=None)
        others = [known for known in self.recent if known is not found]
        milestone = (history.stage - 1) // MILESTONE * MILESTONE if len(history) == 1 else 0
        if milestone > 0 and (found is None or found.history.stage < milestone):
            found = self.filter.run(_copied(history.before(milestone)), found)
        if found is not None and 0 < found.history.stage == milestone:
            others.insert(0, found)
        self._trim(others)
        if found is None or found.history.stage < history.stage:
            found = self.filter.run(_copied(history), found)
        self.recent.insert(0, found)
        return found

    def _trim(self, others: list[Particles]) -> None:
        self.recent, room = [], KEPT_BYTES
        for known in others[:KEPT]:
            room -= sum(x.nbytes for own in (*known.sets, *known.reserves) for x in vars(own).values())
            self.recent += [known] if room > 0 else []
