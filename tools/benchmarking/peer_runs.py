"""Gather every system's results on one set: the product's afresh, and the peers' from their store."""

from collections.abc import Sequence

from benchmarking.comparison import Result, Scorer
from benchmarking.peer_store import PeerStore
from benchmarking.peers import LOCALISERS
from benchmarking.systems import PRODUCTS, run_isolated


def compare(
    set_name: str, scorers: Sequence[Scorer], systems: Sequence[str], model: str, store: PeerStore
) -> dict[str, list[Result]]:
    """Run these systems, and return their results with those of every stored peer that covers the mixtures."""
    runs = {}
    for system in systems:
        if system in PRODUCTS:
            outputs = run_isolated(system, [scorer.task for scorer in scorers], model, None)
            runs[system] = [score(output) for output, score in zip(outputs, scorers, strict=True)]
        else:
            _complete(system, set_name, scorers, store)
    for peer in store.settings:
        stored = [result for scorer in scorers if (result := store.get(peer, set_name, scorer))]
        if len(stored) == len(scorers):
            runs[peer] = stored
    return {
        system: [scorer.facts | result for scorer, result in zip(scorers, results, strict=True)]
        for system, results in runs.items()
    }


def _complete(peer: str, set_name: str, scorers: Sequence[Scorer], store: PeerStore) -> None:
    """Run a peer on the mixtures that it lacks. It needs a speaker to look for, and a separator needs references."""
    missing = [
        scorer
        for scorer in scorers
        if scorer.task.count and (peer in LOCALISERS or scorer.has_references) and not store.get(peer, set_name, scorer)
    ]
    outputs = run_isolated(peer, [scorer.task for scorer in missing], "", store.settings[peer])
    for output, scorer in zip(outputs, missing, strict=True):
        store.put(peer, set_name, scorer, scorer(output))
