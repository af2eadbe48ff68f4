"""Compare the product with its peers on the same mixtures: quality, time and peak memory. Use an idle machine.

Run: python tools/benchmark_peers.py DATA [--sets librimix real] [--limit 10] [--json scores.json]
"""

import argparse
import pickle
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

from benchmarking.systems import PRODUCTS, run_isolated
from mwslc_tf.core.storage import read_document, write_document

_REAL_TOLERANCE_DEG = 12.0


def main() -> None:
    # Each system's process imports this file again, and must not pay for these.
    from benchmarking.comparison import BREAKDOWNS, Scorer, breakdown_table, lead_table, set_table, stored_runs, tuned
    from benchmarking.peers import LOCALISERS, SEPARATORS, Settings
    from benchmarking.sets import SET_KINDS, reporting_sets, validation_trials

    systems = [*PRODUCTS, *SEPARATORS, *LOCALISERS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="laid out as docs/benchmarks.md says")
    parser.add_argument("--sets", nargs="+", choices=SET_KINDS, default=SET_KINDS)
    parser.add_argument(
        "--systems", nargs="+", choices=systems, default=systems, metavar="NAME", help=" | ".join(systems)
    )
    parser.add_argument("--model", default="steered")
    parser.add_argument("--limit", type=int, metavar="N", help="only the first N mixtures of each set")
    parser.add_argument(
        "--tune",
        type=int,
        default=8,
        metavar="N",
        help="validation mixtures for the peers' settings; 0 keeps the usual ones",
    )
    parser.add_argument("--settings", type=Path, metavar="FILE", help="take peers' settings from an earlier --json")
    parser.add_argument(
        "--peer-scores",
        type=Path,
        nargs="+",
        default=[],
        metavar="FILE",
        help="take peers' scores on the same mixtures from earlier --json files, to compare a new model with them",
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="keep every score here, after each set")
    options = parser.parse_args()

    peers = [system for system in options.systems if system not in PRODUCTS]
    tuning = validation_trials(options.data, options.tune) if options.tune and peers else []
    validation = [Scorer(one, with_estoi=False) for one in tuning]
    earlier = read_document(options.settings, "peer-benchmark", 1)["settings"] if options.settings else {}
    settings = {peer: Settings(**{**one, "band_hz": tuple(one["band_hz"])}) for peer, one in earlier.items()}
    for peer in peers:
        if peer not in settings:
            settings[peer] = tuned(peer, validation) if validation else Settings()
        print(f"{peer}: {settings[peer]}", file=sys.stderr)
    stored = [read_document(path, "peer-benchmark", 1) for path in options.peer_scores]
    sets: dict[str, dict[str, dict[str, Any]]] = {}
    for kind in options.sets:
        for name, trials in reporting_sets(options.data, kind).items():
            scorers = [
                Scorer(load(), _REAL_TOLERANCE_DEG if kind == "real" else 5.0) for load in trials[: options.limit]
            ]
            runs = sets[name] = {}
            with tempfile.TemporaryDirectory() as folder:
                paths = [Path(folder) / f"{index}.task" for index in range(len(scorers))]
                for path, scorer in zip(paths, scorers, strict=True):
                    path.write_bytes(pickle.dumps(scorer.task))
                for system in options.systems:
                    has_speakers = any(scorer.task.count for scorer in scorers)
                    if system in PRODUCTS or (has_speakers and (kind != "real" or system in LOCALISERS)):
                        memory_mb = run_isolated(system, paths, options.model, settings.get(system))
                        results = [
                            score(pickle.loads(path.with_suffix(".out").read_bytes()))
                            for score, path in zip(scorers, paths, strict=True)
                        ]
                        runs[system] = {"memory_mb": memory_mb, "results": results}
            for document in stored:
                runs |= stored_runs(document["sets"].get(name, {}), scorers, skipped=[*PRODUCTS, *runs])
            print(f"### {name}, {len(scorers)} mixture(s)\n\n{set_table(runs)}\n", flush=True)
            if options.json:
                content = {
                    "model": options.model,
                    "settings": {peer: asdict(one) for peer, one in settings.items()},
                    "sets": sets,
                }
                write_document(options.json, "peer-benchmark", 1, content)
    clean = [runs for name, runs in sets.items() if name.startswith("librimix")]
    shared = [system for system in systems if all(system in runs for runs in clean)]
    pooled = {system: [one for runs in clean for one in runs[system]["results"]] for system in shared}
    print(f"{lead_table(sets)}\n")
    if clean:
        for key in BREAKDOWNS:
            print(f"{breakdown_table(pooled, key)}\n")


if __name__ == "__main__":
    main()
