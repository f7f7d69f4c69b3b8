"""The command that estimates a prevalence."""

from dataclasses import dataclass
from typing import Annotated, Any

import gtorch
from gtorch.cli import loading, parsing
from gtorch.cli.options import Assay, File, Joint, Level, Out, Plot, Report, Source, Text, option
from gtorch.cli.output import check_outputs, command_line, draw, then_print, warnings_last
from gtorch.cli.suggesting import suggesting
from gtorch.errors import GtorchError


@dataclass(frozen=True)
class Rating:
    by: Annotated[
        Text, option("Estimates", "Columns that form groups, or parts of a date: 'site,week(date)'.", "A,B")
    ] = None
    estimator: Annotated[Text, option("Estimates", "mle (the default), firth or mir.", "NAME")] = None
    interval: Annotated[Text, option("Estimates", "profile (the default), score or skew.", "NAME")] = None
    per: Annotated[
        float | None, option("Estimates", "Such as 1000. By default, percent is printed, and proportions written.", "N")
    ] = None
    level: Level = 0.95
    cluster: Annotated[
        Text, option("Estimates", "Allow for results being alike within these traps or sites.", "COL")
    ] = None
    cluster_correction: Annotated[
        Text, option("Estimates", "jackknife (the default), or plain for G/(G − 1).", "NAME")
    ] = None


@dataclass(frozen=True)
class Comparing:
    difference: Annotated[bool, option("Differences", "Compare the groups of --by.", name="--difference")] = False
    reference: Annotated[Text, option("Differences", "Compare each group with this one only.", "GROUP")] = None
    within: Annotated[Text, option("Differences", "Compare separately in each of these groups.", "A,B")] = None


@dataclass(frozen=True)
class Trapping:
    vector_index: Annotated[
        bool,
        option("Vector index", "Give infected specimens per trap night, by firth and skew.", name="--vector-index"),
    ] = False
    species: Annotated[Text, option("Vector index", "The column of species.", "COL")] = None
    nights: Annotated[Text, option("Vector index", "How many nights the trap was set. By default 1.", "COL")] = None
    collection: Annotated[Text, option("Vector index", "The columns that identify one catch.", "A,B")] = None


def prevalence(
    file: File,
    source: Source,
    assay: Assay,
    rating: Rating,
    comparing: Comparing,
    trapping: Trapping,
    joint: Joint = False,
    out: Out = None,
    plot: Plot = None,
    report: Report = None,
) -> None:
    """Estimate the prevalence, overall or by group; or differences between groups; or the vector index."""
    from gtorch.present.prevalence import rate_table

    check_outputs((file, source.tests), (out,), picture=plot, report=report)
    compared, trapped = any(vars(comparing).values()), any(vars(trapping).values())
    if trapped and (compared or rating.per is not None or not trapping.species):
        raise GtorchError("--vector-index needs --species, and takes no --per or --difference.")
    if joint and (compared or trapped):
        raise GtorchError("--joint does not work with differences or the vector index.")
    if (rating.cluster or rating.cluster_correction) and (compared or trapped):
        raise GtorchError("--cluster does not work with differences or the vector index. Use `gtorch fit --cluster`.")
    options: dict[str, Any] = {name: own for name, own in vars(rating).items() if own is not None}
    options["by"] = parsing.names(rating.by)
    if rating.cluster:
        options["cluster"] = parsing.names(rating.cluster)
    with warnings_last() as notes, suggesting("prevalence", file, source, assay):
        options |= parsing.assay(assay) | {"data": loading.load(file, source)}
        if trapped:
            more: dict[str, Any] = {"nights": trapping.nights, "collection": parsing.names(trapping.collection)}
            found = gtorch.vector_index(species=str(trapping.species), **more, **options)
        elif compared:
            more = {"reference": comparing.reference, "within": parsing.names(comparing.within)}
            found = gtorch.prevalence_difference(**more, **options)
        else:
            found = gtorch.prevalence(**options, joint=joint)
        if plot:
            draw(gtorch.plot_prevalence, found, plot)
        with then_print(rate_table(found)):
            if report:
                from gtorch.present.report import write_rates

                write_rates(found, report, [f"From {file.name}."], notes, command_line())
            if out:
                gtorch.write_table(found, out)
