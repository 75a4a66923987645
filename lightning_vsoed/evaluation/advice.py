"""What a comparison comes to, in plain words: which method to run, and how many experiments it saves."""

from .comparison import Comparison, _saving, best_bound, clearly_above

SIMPLE = ("random", "fixed")  # the baselines that a laboratory would use without this package


def advice_in_words(comparison: Comparison, batch: int) -> list[str]:
    """The first sentence names the method. ``batch`` is the number of experiments in a round."""
    scores, horizon = comparison["scores"], comparison["horizon"]
    if len(scores) == 1:
        return [f"This {comparison['subject']} was scored alone. To learn which method to run, give it baselines."]
    bounds = {name: best_bound(own) for name, own in scores.items()}
    pick = comparison["advice"] or "policy"
    pick = pick if pick in scores else "greedy"  # where nothing can be prepared, the planner alone is the greedy one
    if any(clearly_above(own, bounds[pick]) for own in bounds.values()):
        pick = max(bounds, key=lambda name: bounds[name]["mean"])
        lead = bounds[pick]["mean"] - bounds["policy"]["mean"]
        sentences = [f"Run {comparison._named(pick)}, for {lead:.2f} nats more than this {comparison['subject']}."]
    elif comparison["advice"]:
        sentences = [comparison._advised()]
    else:
        sentences = [f"Run this {comparison['subject']}: no other method here beats it beyond the noise."]
    for name in (name for name in SIMPLE if name in scores and pick not in ("random", name)):
        saving, named = _saving(scores[pick], scores[name], horizon, batch), comparison._named(name)
        if saving and saving["saved"]:
            sentences.append(
                f"That takes {saving['needed']} experiments to learn as much as {named} in {horizon}: "
                f"it saves {saving['saved']}."
            )
        else:
            sentences.append(f"That saves no whole experiment over {named}, beyond the noise.")
    return sentences
