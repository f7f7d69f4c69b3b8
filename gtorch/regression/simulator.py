"""New data sets like a fit's own: the same covariates and first pools, with new statuses, results and retests."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Floats, Integers
from gtorch.data.sample import Sample
from gtorch.data.schedules import Schedule, recognise
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError
from gtorch.lab import EMPTY, Lab
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.assay_model import plug_in_errors
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.resimulation import Resimulator, model_at_estimates, seeded_torch, validated
from gtorch.protocol import Protocol, require_same_categories
from gtorch.regression.compatibility import Feature, features_where, refuse_conflicts
from gtorch.regression.model import FittedRegression, Regression
from gtorch.regression.replicates import SEED_BOUND, Replicate


class Simulator:
    """Draws data sets from a regression at `theta`, which ends with the standard deviations of any clusters.

    The retests follow the new results: by the protocol `schedule`, or else by the rule that is recognised in the data.
    """

    def __init__(self, regression: FittedRegression, theta: Floats, schedule: Protocol | None) -> None:
        sample = regression.sample
        settings = regression.settings
        likelihood = regression.likelihood
        features = {Feature.AUDIT_SCHEDULE: schedule is not None, Feature.WHOLE_POOLS: sample.count is not None}
        refuse_conflicts(features_where(features))

        # The fit itself is not kept: it may be on a device, and a simulator is sent to other processes.
        self.sample = sample
        self.design = regression.design
        self.settings = settings
        self.link = likelihood.link
        self.groupings = settings.random if settings.cluster is None else (settings.cluster,)
        self.cluster_sds = theta[likelihood.layout.fixed.stop :]
        self.eta = to_array(likelihood.design.eta(to_tensor(theta[None], likelihood.device)))[0]
        self.assay_model = model_at_estimates(likelihood.model, theta[likelihood.layout.assay_model])
        accuracies = to_array(self.assay_model.logits.sigmoid()).tolist()
        self.true_accuracies = dict(zip(self.assay_model.estimated, accuracies, strict=True))
        if schedule is not None:
            require_same_categories(self.assay_model.protocol, schedule)
        self.schedule = _recognised_schedule(sample, self.assay_model.protocol) if schedule is None else schedule

    @property
    def schedule_name(self) -> str:
        return self.schedule.name if isinstance(self.schedule, Schedule) else type(self.schedule).__name__

    def draw(self, lam: Floats | None, seed: int, index: int) -> Replicate:
        """Return a new data set's regression on this grid of λ. It depends on the seed and the index alone."""
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
        sample = self.sample
        resimulator = Resimulator(self.assay_model, self._draw_positives(rng), sample.individuals)
        with seeded_torch(int(rng.integers(SEED_BOUND))):
            if isinstance(self.schedule, Schedule):
                self.schedule.run(resimulator.test)
            else:
                # A protocol pools individuals in order, so they are lined up block by block.
                _run_protocol(self.schedule, np.argsort(sample.block, kind="stable"), resimulator)
        records = resimulator.records()
        new_sample = replace(sample, records=records, block=records.blocks(len(sample.individuals)))

        se = self._redraw_validation("se", self.assay_model.se, rng)
        sp = self._redraw_validation("sp", self.assay_model.sp, rng)
        settings = replace(self.settings, se=se, sp=sp, lam=lam)
        if settings.randomize:  # coverage is an average over the noise too
            settings = replace(settings, seed=int(rng.integers(SEED_BOUND)))
        return Regression.build(new_sample, self.design, settings), rng

    def _draw_positives(self, rng: np.random.Generator) -> Floats:
        """Return the number of truly positive individuals in each row, under new random intercepts."""
        intercepts = np.zeros_like(self.eta)
        for grouping, sd in zip(self.groupings, self.cluster_sds, strict=True):
            intercepts += sd * rng.standard_normal(len(grouping))[grouping.code]
        risks = self.link.risk(self.eta + intercepts)
        count = self.sample.count
        n_individuals = 1 if count is None else np.rint(count).astype(np.int64)
        return rng.binomial(n_individuals, risks).astype(np.float64)

    def _redraw_validation(self, label: str, assumed: Accuracy, rng: np.random.Generator) -> Accuracy:
        """Return the "se" or "sp" that was assumed, with any validation study drawn afresh."""
        prefix = f"{label}["
        true_by_assay = {
            name.removeprefix(prefix).removesuffix("]"): accuracy
            for name, accuracy in self.true_accuracies.items()
            if name.startswith(prefix)
        }
        return validated(assumed, self.true_accuracies.get(label, true_by_assay), rng)


def _recognised_schedule(sample: Sample, protocol: Protocol) -> Schedule:
    """Return the rule by which the retests in the data were chosen."""
    is_retested = len(sample.records.membership_individual) > len(sample.block)
    if len(sample.records.categories) > 2 and is_retested:
        raise GtorchError(
            "An audit must draw the retests afresh, and with results in categories gtorch cannot tell which of them "
            "call for one. Name the protocol that was followed with schedule= (--audit-schedule)."
        )
    is_positive = protocol.is_positive(torch.from_numpy(sample.records.result)).numpy()
    schedule = recognise(sample.records, is_positive, sample.block)
    if schedule is None:
        raise GtorchError(
            "An audit must draw the retests afresh, and the rule that chose them is not one that gtorch recognises. "
            "Name the protocol that was followed, as in schedule=Array(8, 12, master=True) (--audit-schedule)."
        )
    if schedule.agreement < 1:
        warn(
            "approximate_schedule",
            f"The audit follows a schedule ({schedule.name}) that accounts for {schedule.agreement:.1%} of the "
            "retesting.",
            "If you know the protocol that was followed, name it with schedule= (--audit-schedule).",
        )
    return schedule


def _run_protocol(protocol: Protocol, order: Integers, resimulator: Resimulator) -> None:
    """Run a protocol's own schedule on the individuals, taken in this order."""
    lab = resimulator.lab
    individual_in_slot = torch.from_numpy(np.append(order, EMPTY))  # the last entry keeps an empty slot empty

    def test(_: Lab, pools: Tensor, assay: str) -> Tensor:
        return lab.test(individual_in_slot[pools], assay)

    def measure(_: Lab, pools: Tensor, assay: str) -> Tensor:
        return lab.read(individual_in_slot[pools], assay)

    reordered_lab = Lab(lab.statuses[order], test, lambda name, level: lab.column(name, level)[order], measure=measure)
    with plug_in_errors(protocol, "schedule"):
        protocol.schedule(reordered_lab)
    if not resimulator.rounds or len(np.unique(resimulator.records().membership_individual)) < len(order):
        raise GtorchError("The schedule left some individuals out of every test.")
