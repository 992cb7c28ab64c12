"""A run in progress: all that the time loop changes, and that callbacks and checkpoints read."""

import math

from torchpt.analysis.invariants import conserved
from torchpt.propagation.gradient.tape import Tape
from torchpt.propagation.job import Job
from torchpt.propagation.recording.records import Records
from torchpt.propagation.recording.stats import MemberStats


class Run:
    """A propagation in progress, as callbacks see it.

    Attributes:
        times: The save times, float64 `(time,)` on the CPU.
        batch_shape: The shape of the batch.
        parameters: The swept parameters, each broadcastable to the batch.
        method: The method that is running.
        conserved: The invariants that should hold. An absorber takes the traces off this list.
        time: The time that every healthy member has reached, as far as callbacks have been told.
        saved: How many save times have been passed.
    """

    def __init__(self, job: Job, keep_states: bool) -> None:
        self.job, self.method, self.chosen = job, job.method, job.chosen
        self.times, self.batch_shape, self.parameters = job.times, job.batch, job.labels
        self.stats = MemberStats(math.prod(job.batch), job.problem.time.device)
        self.setup, self.control = job.start(self.stats)
        self.conserved = conserved(job.problem.system)
        self.time, self.saved = job.times[0].item(), 0
        blocks = job.problem.system.space.blocks
        self.records = Records(job.batch, blocks, len(job.times), keep_states)
        self.tape: Tape | None = None
