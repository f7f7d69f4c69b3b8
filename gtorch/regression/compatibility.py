"""The one table of the options that do not go together. The manual's table is made from it too."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

from gtorch.errors import GtorchError


class Feature(Enum):
    """Something about a fit, its data or a request. Each value is how messages and the manual name it."""

    # Options of `gtorch.fit`.
    FIRTH = "firth=True (--firth)"
    CLUSTER = "cluster= (--cluster)"
    RANDOM_INTERCEPTS = "random intercepts"
    JOINT = "joint=True (--joint)"
    GROUPS = "groups='terms' (--groups)"
    OTHER_PENALTY = "a penalty other than the lasso or elastic net, such as groups='terms' (--groups)"
    ADAPTIVE = "adaptive weights"
    POSITIVE_LAM = "a λ above 0"
    ZERO_LAM = "a λ of 0"
    RANDOMIZE = "randomize= (--randomize)"
    ADAM = "solver='adam'"
    PLAIN = "solver='plain'"
    OWN_RISK = "missing='own-risk'"
    NOT_RANDOMIZED = "a fit without randomize= (--randomize)"
    # The data.
    RETESTS = "retests or overlapping pools"
    READINGS = "continuous readings"
    CATEGORIES = "results in categories"
    ESTIMATED_TEST_PARAMETERS = "an estimated Se, Sp or protocol parameter"
    SAMPLED_BLOCKS = "blocks that need sampling"
    WHOLE_POOLS = "data with a row for each pool"
    # Requests for intervals.
    CROSS_VALIDATION = "a λ from cross-validation"
    ONE_STANDARD_ERROR = "the rule 'cv1se'"
    SANDWICH = "a sandwich covariance"
    SANDWICH_SHEN = "the covariance 'sandwich-shen'"  # the one that ignores pooling
    METHOD_SHEN = "the method 'shen'"
    METHOD_BY_SCORE = "the method 'score'"
    METHOD_BY_SIGNS = "a method that conditions on signs ('shen', 'polyhedral')"
    METHOD_THAT_TRUNCATES = "a method that conditions on the selection, other than 'score' and 'carve'"
    METHOD_WITH_NOISE = "the method 'carve'"
    METHOD_THAT_SPLITS = "the method 'split'"
    # Other requests.
    AUDIT = "an audit"
    AUDIT_SCHEDULE = "an audit's schedule= (--audit-schedule)"
    VARY_ACCURACY = "varying Se and Sp"
    FITTED_PREVALENCE = "a fit's own prevalence"
    ADJUSTED_PREVALENCE = "an adjusted prevalence"
    REFIT_PREDICTION = "a prediction from the refit"


@dataclass(frozen=True)
class Conflict:
    """A feature, those that it does not go with, and what to do. `relation` joins the two in the message."""

    feature: Feature
    others: tuple[Feature, ...]
    remedy: str = ""
    relation: str = "does not work with"


_SANDWICHES = (Feature.SANDWICH, Feature.SANDWICH_SHEN)
_FIT_ONE_ALONE = "Fit one infection alone for that."

CONFLICTS = (
    Conflict(Feature.RANDOMIZE, (Feature.FIRTH, Feature.ZERO_LAM), "Nothing is selected there, so leave it out."),
    Conflict(Feature.JOINT, (Feature.RANDOM_INTERCEPTS,), "Use cluster= (--cluster)."),
    Conflict(Feature.JOINT, (Feature.FIRTH, Feature.ADAM, Feature.OWN_RISK)),
    Conflict(
        Feature.FIRTH,
        (Feature.POSITIVE_LAM, Feature.ADAPTIVE),
        "It takes the place of the lasso. Use it with lam=0 (--lam 0).",
    ),
    Conflict(Feature.FIRTH, (Feature.CLUSTER, Feature.RANDOM_INTERCEPTS)),
    Conflict(
        Feature.FIRTH,
        (Feature.RETESTS, Feature.READINGS, Feature.CATEGORIES, Feature.ESTIMATED_TEST_PARAMETERS),
        "It needs the expected information, which gtorch does not have there. Without it, a level with no positives "
        "still gets its one finite limit.",
    ),
    Conflict(Feature.FIRTH, _SANDWICHES, "Its intervals are by profile likelihood."),
    Conflict(Feature.FIRTH, (Feature.METHOD_THAT_SPLITS,), "It selects nothing, so 'split' does not apply."),
    Conflict(
        Feature.FIRTH,
        (Feature.FITTED_PREVALENCE, Feature.ADJUSTED_PREVALENCE, Feature.REFIT_PREDICTION),
        "That needs finite maximum likelihood estimates.",
    ),
    Conflict(Feature.GROUPS, (Feature.ADAPTIVE,)),
    Conflict(Feature.RANDOMIZE, (Feature.ADAPTIVE, Feature.ADAM, Feature.PLAIN)),
    Conflict(Feature.RANDOMIZE, (Feature.METHOD_SHEN,), "Its estimate would hold the noise. Use 'carve'."),
    Conflict(Feature.METHOD_WITH_NOISE, (Feature.NOT_RANDOMIZED,), "Fit with randomize=0.5 (--randomize 0.5)."),
    Conflict(Feature.ADAM, (Feature.OTHER_PENALTY,)),
    Conflict(
        Feature.PLAIN,
        (Feature.FIRTH, Feature.JOINT, Feature.RANDOM_INTERCEPTS, Feature.OTHER_PENALTY),
        "That needs Newton steps. Use the default solver.",
    ),
    Conflict(Feature.CLUSTER, (Feature.RANDOM_INTERCEPTS,), "Give one or the other, not both."),
    Conflict(Feature.CLUSTER, (Feature.SANDWICH_SHEN,), "That takes individuals to be independent."),
    Conflict(Feature.SAMPLED_BLOCKS, (Feature.RANDOM_INTERCEPTS,), "Use cluster= (--cluster).", "do not work with"),
    Conflict(Feature.RANDOM_INTERCEPTS, (Feature.ADAM, Feature.METHOD_SHEN, *_SANDWICHES), "", "do not work with"),
    Conflict(Feature.SANDWICH_SHEN, (Feature.JOINT, Feature.ESTIMATED_TEST_PARAMETERS), "Use 'louis' or 'sandwich'."),
    Conflict(Feature.METHOD_BY_SCORE, (Feature.SANDWICH_SHEN,), "Use the covariance 'louis' or 'sandwich'."),
    Conflict(Feature.METHOD_BY_SIGNS, (Feature.OTHER_PENALTY,), "Use 'score'."),
    Conflict(
        Feature.METHOD_THAT_TRUNCATES,
        (Feature.CROSS_VALIDATION, Feature.ADAPTIVE),
        "Use method='score' (--method score), or method='split' (--method split).",
        "is not valid with",
    ),
    Conflict(
        Feature.ONE_STANDARD_ERROR,
        (Feature.SAMPLED_BLOCKS,),
        "Each fold's deviance is then known only up to a constant. Use 'cv'.",
    ),
    Conflict(Feature.AUDIT, (Feature.JOINT,), _FIT_ONE_ALONE),
    Conflict(Feature.AUDIT_SCHEDULE, (Feature.WHOLE_POOLS,), "Each pool was tested once, so leave the schedule out."),
    Conflict(Feature.VARY_ACCURACY, (Feature.JOINT,), _FIT_ONE_ALONE),
    Conflict(Feature.FITTED_PREVALENCE, (Feature.JOINT,), _FIT_ONE_ALONE),
    Conflict(Feature.ADJUSTED_PREVALENCE, (Feature.JOINT,), _FIT_ONE_ALONE),
    Conflict(Feature.REFIT_PREDICTION, (Feature.JOINT,), _FIT_ONE_ALONE),
    Conflict(Feature.REFIT_PREDICTION, (Feature.RANDOM_INTERCEPTS,), "Use `prevalence` or `adjusted`."),
)


def features_where(conditions: Mapping[Feature, object]) -> set[Feature]:
    """Return the features whose condition is true."""
    return {feature for feature, condition in conditions.items() if condition}


def refuse_conflicts(features: set[Feature], method: str | None = None) -> None:
    """Raise a `GtorchError` that names the first pair of these features that do not go together.

    `method` is the name of the interval method that was asked for, if one was.
    """

    def label(feature: Feature) -> str:
        return f"the method {method!r}" if method and feature.name.startswith("METHOD_") else feature.value

    for conflict in CONFLICTS:
        if conflict.feature not in features:
            continue
        for other in conflict.others:
            if other in features:
                sentence = f"{label(conflict.feature)} {conflict.relation} {label(other)}."
                raise GtorchError(f"{_as_sentence(sentence)} {conflict.remedy}".strip())


def as_markdown() -> str:
    """Return the conflicts as the manual's table."""
    lines = ["| This | Does not go with | Note |", "|---|---|---|"]
    for conflict in CONFLICTS:
        others = "; ".join(other.value for other in conflict.others)
        cells = (_as_sentence(conflict.feature.value), _as_sentence(others), conflict.remedy)
        lines.append(f"| {' | '.join(_with_code_marked(cell) for cell in cells)} |")
    return "\n".join(lines)


def _with_code_marked(text: str) -> str:
    """Put arguments such as `lam=0`, and flags such as `--lam 0`, in backticks."""
    return re.sub(r"\w+=[\w'-]*|--[\w -]+", r"`\g<0>`", text)


def _as_sentence(text: str) -> str:
    """Capitalise the first word, unless it is an argument's name."""
    return text if "=" in text.split()[0] else text[0].upper() + text[1:]
