"""`mwslc evaluate`."""

from argparse import Namespace
from typing import Any

from tqdm import tqdm

from mwslc_tf.errors import InputError
from mwslc_tf.evaluation.datasets import open_sets
from mwslc_tf.evaluation.scoring import format_table, score_case, summarise
from mwslc_tf.separator import Separator
from mwslc_tf.storage import write_document

EVALUATION_VERSION = 1


def run(options: Namespace) -> None:
    if options.json is not None and (options.json.is_dir() or not options.json.parent.is_dir()):
        raise InputError(f"cannot write {options.json}; give --json a file name in a folder that exists")
    sets: dict[str, dict[str, Any]] = {}
    for name, cases in open_sets(options.data, options.speech, options.microphones).items():
        results = []
        for load_case in tqdm(cases[: options.limit], name, unit="recording", disable=None):
            case = load_case()
            separator = Separator(case.array, model=options.model, beamformer=options.beamformer)
            try:
                results.append(score_case(case, separator, options.tolerance, options.known_count))
            except InputError as error:
                raise InputError(f"{case.name}: {error}") from error
        sets[name] = {"summary": summarise(results), "recordings": results}
    print(format_table({name: entry["summary"] for name, entry in sets.items()}))
    if options.json is not None:
        settings = {key: getattr(options, key) for key in ("model", "beamformer", "known_count")}
        content = {**settings, "tolerance_deg": options.tolerance, "sets": sets}
        write_document(options.json, "evaluation", EVALUATION_VERSION, content)
