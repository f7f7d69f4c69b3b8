"""The commands that analyse data."""

from pathlib import Path
from typing import Annotated

import typer

import gtorch
from gtorch.cli import loading, parsing
from gtorch.cli.options import (
    Analysis,
    Assay,
    File,
    Joint,
    Level,
    Out,
    Penalty,
    Picking,
    Reading,
    Source,
    Terms,
    Text,
    option,
)
from gtorch.cli.output import check_outputs, warnings_last
from gtorch.cli.suggesting import suggesting
from gtorch.errors import GtorchError

Saved = Annotated[Path, typer.Argument(metavar="FIT", help="A file from `gtorch fit --save`.")]
SIMULATED = (
    "SIMULATED DATA: a made-up screening programme, with pools of 5 and retests. The true odds ratios are\n"
    "age 0.93, symptoms 2.5, new_partner 1.8 and contact 4. Every other is 1."
)


def _check(analysis: Analysis, *inputs: Path | None) -> None:
    check_outputs(
        inputs,
        (
            analysis.out,
            analysis.table,
            analysis.posterior,
            analysis.vary_out,
            analysis.audit_out,
            analysis.cluster_effects,
        ),
        (analysis.save,),
        report=analysis.report,
    )


def fit(
    file: File, source: Source, assay: Assay, terms: Terms, penalty: Penalty, analysis: Analysis, joint: Joint = False
) -> None:
    """Select covariates by the lasso, and give odds ratios with intervals that allow for it."""
    from gtorch.cli.presenting import present
    from gtorch.results.multiplex import parts_of

    if terms.covariates is not None and terms.formula is not None:
        raise GtorchError("Give --covariates or --formula, not both.")
    _check(analysis, file, source.tests)
    with warnings_last() as notes, suggesting("fit", file, source, assay):
        options = parsing.assay(assay) | parsing.penalty(penalty)
        options |= {
            "joint": joint,
            "cluster": parsing.names(terms.cluster),
            "cluster_correction": terms.cluster_correction,
        }
        covariates = terms.formula or parsing.names(terms.covariates)
        data = loading.load(file, source)
        read = list(notes)
        found = gtorch.fit(data, covariates, offset=terms.offset, missing=terms.missing, seed=analysis.seed, **options)
        for answers in parts_of(found).values():  # so that the report and a saved fit keep the reader's too
            answers.about["notes"] = list(dict.fromkeys([*read, *answers.about["notes"]]))
        present(found, analysis, notes)


def demo(analysis: Analysis) -> None:
    """Analyse a simulated screening programme."""
    from gtorch.cli.presenting import present

    _check(analysis)
    with warnings_last() as notes:
        data = gtorch.PooledData.from_people(gtorch.datasets.simulate_screening(), pool="pool", retest="retest")
        present(gtorch.fit(data, se=0.95, sp=0.98), analysis, notes, (SIMULATED,))


def summary(saved: Saved, analysis: Analysis) -> None:
    """Print or report the results that were saved with a fit."""
    from gtorch.cli.presenting import present

    _check(analysis, saved)
    with warnings_last() as notes:
        present(gtorch.load(saved), analysis, notes)


def predict(
    saved: Saved,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="New people's covariates.")],
    reading: Reading,
    picking: Picking,
    person: Annotated[Text, option(None, "The person's id. By default, the row's number.", "COL")] = None,
    refit: Annotated[bool, option(None, "Give the refit's risks, with intervals.", name="--refit")] = False,
    level: Level = 0.95,
    out: Out = None,
) -> None:
    """Give new people's risks from a saved fit."""
    from gtorch.cli.presenting import by_lam, places
    from gtorch.data.layouts.individuals import person_ids
    from gtorch.io.table import Table
    from gtorch.present.risks import prediction_table, risk_table
    from gtorch.results.multiplex import combined, parts_of
    from gtorch.results.predictions import predict as risks_of
    from gtorch.results.predictions import predict_interval

    check_outputs((saved, file), (out,))
    with warnings_last():
        people, parts = loading.table(file, reading), parts_of(gtorch.load(saved))
        each = {
            name: by_lam([risks_of(own, place, people) for place in places(own, picking)])
            for name, own in parts.items()
        }
        risks = combined(parts, each)
        if refit:
            answers, *others = parts.values()
            place, *more = places(answers, picking)
            if others or more:
                raise GtorchError("--refit takes one infection, at one λ. Add --choose or --at.")
            risks = predict_interval(answers, place, people, "naive", level)
        risks = risks.assign_coords(person=person_ids(Table.of(people), person).to_numpy()) if person else risks
        if out:
            gtorch.write_table(risks, out)
        else:
            print((prediction_table if refit else risk_table)(risks, "Person" if person else "Row"))
