"""Small fits that have next to no doubt, and ways to read their answers."""

import numpy as np

SHARP = {"sigma": 1e-5}
DECAY = {
    "model": {"equations": {"x": "source - k * x"}},
    "parameters": {"source": 1, "first": 10},
    "time": {"start": 0, "stop": 6, "step": 1},
    "states": {"x": {"initial": "first"}},
    "unknowns": {"k": {"bounds": [0.05, 2]}},
    "measurements": {"x": SHARP},
    "twin": {"truth": {"k": 0.5}},
}


def relaxed(x, *legs):
    """Return where x′ = source − k x ends, after some legs (source, k, duration)."""
    for source, k, duration in legs:
        x = source / k + (x - source / k) * np.exp(-k * duration)
    return x


def changing(*changes):
    """Return a scenario of some changes (from, until, verb, name, number)."""
    entries = [
        {"from": since, verb: {name: number}} | ({} if until is None else {"until": until})
        for since, until, verb, name, number in changes
    ]
    return {"changes": entries}


def medians(prediction, outcome):
    return {name: each[outcome]["median"] for name, each in prediction.summary.items()}


def codes(answer):
    return [warning["code"] for warning in answer.warnings]
