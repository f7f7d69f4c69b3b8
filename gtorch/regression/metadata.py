"""The facts about a fit that summaries, reports and saved files hold, as plain JSON."""

import os
from collections import Counter
from typing import NotRequired, TypedDict

from gtorch.data.clusters import CORRECTIONS
from gtorch.likelihood.accuracy import describe_accuracy
from gtorch.likelihood.random_effects.intercepts import RandomIntercepts
from gtorch.names import are_intercepts
from gtorch.protocol import Protocol
from gtorch.regression.model import FittedRegression
from gtorch.version import VERSION


class FitMetadata(TypedDict):
    version: str
    sources: list[str]
    n_people: int
    n_tests: int
    n_blocks: int
    n_positive_tests: int | None
    pool_sizes: tuple[int, int]
    protocol: str
    se: str
    sp: str
    estimated: list[str]
    routes: dict[str, int]
    default_grid: bool
    penalty_weights: dict[str, float]
    standardize: bool
    link: str
    adaptive: bool
    l1_ratio: float
    missing: str
    solver: str
    seed: int
    notes: list[str]
    firth: NotRequired[bool]  # these are absent from format version 1
    left_out: NotRequired[str]
    clusters: NotRequired[str]
    groups: NotRequired[dict[str, list[str]]]
    infections: NotRequired[str]


def describe(engine: FittedRegression, notes: list[str]) -> FitMetadata:
    settings, model, data, routes = engine.settings, engine.likelihood.model, engine.sample, Counter[str]()
    for piece in engine.likelihood.design.batches:
        routes[piece.plan.algorithm.name] += len(piece.plan.blocks)
    factors = dict(zip(engine.terms[1:], settings.penalty_factors.tolist(), strict=True))
    return FitMetadata(
        version=VERSION,
        sources=list(dict.fromkeys(os.path.basename(source) for source in data.sources)),
        n_people=data.n_people,
        n_tests=data.n_tests,
        n_blocks=data.n_blocks,
        n_positive_tests=engine.n_positive_tests,
        pool_sizes=(int(model.size.min()), int(model.size.max())),
        protocol=describe_protocol(settings.protocol),
        se=describe_accuracy(model.se, data.records.sensitivity) if "se" in model.rates_read else "",
        sp=describe_accuracy(model.sp, data.records.specificity) if "sp" in model.rates_read else "",
        estimated=model.reported_names(),
        routes=dict(routes),
        default_grid=settings.lam is None,
        penalty_weights={
            term: factor for term, factor in factors.items() if factor != 1 and not are_intercepts([term])[0]
        },
        standardize=settings.standardize,
        link=settings.link,
        adaptive=settings.adaptive,
        l1_ratio=settings.l1_ratio,
        missing=settings.missing,
        solver=settings.solver,
        seed=settings.seed,
        notes=notes,
        infections=" and ".join(data.infections) + ", jointly" * bool(data.infections),
        firth=settings.firth,
        left_out=data.left_out,
        clusters=_describe_clusters(engine),
        groups={name: [engine.terms[place + 1] for place in own] for name, own in settings.groups.items()},
    )


def _describe_clusters(engine: FittedRegression) -> str:
    settings = engine.settings
    if isinstance(engine.likelihood, RandomIntercepts):
        names = " and ".join(f"{own.name} ({len(own):,})" for own in settings.random)
        return f"random intercepts for {names}, by {engine.likelihood.method}"
    if not settings.cluster:
        return ""
    how = CORRECTIONS[settings.cluster_correction]
    return f"{len(settings.cluster):,}, by {settings.cluster.name}; errors are robust, with {how}"


def describe_protocol(protocol: Protocol) -> str:
    plain = (bool, int, float, str, list, tuple)
    options = {name: value for name, value in vars(protocol).items() if isinstance(value, plain)}
    shown = [
        f"{name}={value!r}"
        for name, value in options.items()
        if name[0] != "_" and name not in ("training", "se", "sp", "probabilities") and len(repr(value)) < 500
    ]
    return type(protocol).__name__ + (f"({', '.join(shown)})" if shown else "")
