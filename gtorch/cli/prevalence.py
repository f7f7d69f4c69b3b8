"""`gtorch prevalence`: prevalences, their differences, and the vector index."""

from dataclasses import dataclass
from typing import Annotated, Any

import gtorch
from gtorch.cli import loading, parsing
from gtorch.cli.options import Assay, File, Joint, Level, Out, Plot, Report, Source, Text, option, options_given
from gtorch.cli.output import check_outputs, command_line, diagnostics_last, one_output, save_plot, then_print
from gtorch.cli.suggesting import suggesting
from gtorch.errors import GtorchError


@dataclass(frozen=True)
class Estimation:
    """The groups, the estimator and the interval."""

    by: Annotated[
        Text, option("Estimates", "Columns that form groups, or parts of a date: 'site,week(date)'.", "A,B")
    ] = None
    estimator: Annotated[Text, option("Estimates", "mle (the default), firth or mir.", "NAME")] = None
    interval: Annotated[Text, option("Estimates", "profile (the default), score, skew or exact.", "NAME")] = None
    per: Annotated[
        float | None, option("Estimates", "Such as 1000. By default, percent is printed, and proportions written.", "N")
    ] = None
    level: Level = 0.95
    cluster: Annotated[
        Text, option("Estimates", "Allow for intracluster correlation within these traps or sites.", "COL")
    ] = None
    cluster_correction: Annotated[
        Text, option("Estimates", "jackknife (the default), or plain for G/(G − 1).", "NAME")
    ] = None
    correlation: Annotated[
        float | None, option("Estimates", "With --cluster, assume this intracluster correlation.", "RHO")
    ] = None
    device: Annotated[
        Text, option("Estimates", "cpu (the default) or cuda, for a likelihood with no closed form.", "NAME")
    ] = None


@dataclass(frozen=True)
class Differences:
    """Which groups' prevalences to compare."""

    difference: Annotated[bool, option("Differences", "Compare the groups of --by.", name="--difference")] = False
    reference: Annotated[Text, option("Differences", "Compare each group with this one only.", "GROUP")] = None
    within: Annotated[Text, option("Differences", "Compare separately in each of these groups.", "A,B")] = None


@dataclass(frozen=True)
class VectorIndex:
    """The columns from which the vector index gets the trapping effort."""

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
    estimation: Estimation,
    differences: Differences,
    index: VectorIndex,
    joint: Joint = False,
    out: Out = None,
    plot: Plot = None,
    report: Report = None,
) -> None:
    """Estimate the prevalence, overall or by group; or differences between groups; or the vector index."""
    from gtorch.present.prevalence import prevalence_table

    check_outputs((file, source.tests, source.detections), (out,), picture=plot, report=report)
    _check_combination(estimation, differences, index, joint)
    arguments = options_given(estimation)
    arguments["by"] = parsing.names(estimation.by)
    if estimation.cluster:
        arguments["cluster"] = parsing.names(estimation.cluster)

    with diagnostics_last() as diagnostics, suggesting("prevalence", file, source, assay):
        arguments |= parsing.assay(assay)
        arguments["data"] = loading.load(file, source)
        estimates = _estimate(arguments, differences, index, joint)
        with then_print(estimates.attrs["reading"], prevalence_table(estimates)):
            if out:
                with one_output():
                    gtorch.write_table(estimates, out)
            if plot:
                save_plot(gtorch.plot_prevalence, estimates, plot)
            if report:
                from gtorch.present.report import write_prevalence_report

                warnings = [str(diagnostic) for diagnostic in diagnostics]
                write_prevalence_report(estimates, report, [f"From {file.name}."], warnings, command_line())


def _is_requested(group: Differences | VectorIndex) -> bool:
    """Any one of a group's options asks for its analysis: `--reference` implies `--difference`."""
    return any(vars(group).values())


def _check_combination(estimation: Estimation, differences: Differences, index: VectorIndex, joint: bool) -> None:
    """Refuse options that do not go together."""
    wants_differences = _is_requested(differences)
    wants_index = _is_requested(index)
    if wants_index and (wants_differences or estimation.per is not None or not index.species):
        raise GtorchError("--vector-index needs --species, and takes no --per or --difference.")
    if not (wants_differences or wants_index):
        return
    if joint:
        raise GtorchError("--joint does not work with differences or the vector index.")


def _estimate(arguments: dict[str, Any], differences: Differences, index: VectorIndex, joint: bool) -> Any:
    """Return the dataset of the analysis that was asked for. `arguments` are those that all three share."""
    if _is_requested(index):
        collection = parsing.names(index.collection)
        return gtorch.vector_index(species=str(index.species), nights=index.nights, collection=collection, **arguments)
    if _is_requested(differences):
        within = parsing.names(differences.within)
        return gtorch.prevalence_difference(reference=differences.reference, within=within, **arguments)
    return gtorch.prevalence(joint=joint, **arguments)
