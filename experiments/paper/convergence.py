"""Errors against the step size and the dipole, for the lattice and for the nonlinear trap."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import torchpt as tp
from experiments.paper import reference
from experiments.paper.drawing import COLOURS, TIME, curve, guide, panels
from experiments.paper.study import SPACING, Claim, Numbers, Study, listed, save_times, slope

STEPS = [0.05, 0.02, 0.01, 0.005, 0.002, 0.001]


@dataclass(frozen=True)
class Convergence:
    """The experiment for one model. `exact(step)` is the method of its reference."""

    name: str
    model: Callable[..., tp.Hamiltonian]
    end: float
    dipole_step: float
    exact: Callable[[float], Any]

    def compute(self, study: Study) -> Numbers:
        hamiltonian, electrons = self.model(*study.grid), study.electrons[-1]
        state = study.start(hamiltonian, electrons, study.rank(electrons))
        steps, times = (
            (STEPS[1:5], save_times(0.1)) if study.quick else (STEPS, save_times(self.end))
        )
        fine, coarse = reference.references(study, hamiltonian, state, times, self.exact, 8)
        errors: dict[str, list[float]] = {}
        dipoles, iterations = {}, {}
        for gauge, scheme in reference.METHODS.items():
            for step in steps:
                shared = slice(None, None, max(round(step / SPACING), 1))
                exact, label = fine.states[gauge][shared], f"{gauge} h={step}"
                result = study.run(label, hamiltonian, state, times[shared], scheme(step), exact)
                for name, value in reference.errors(gauge, reference.kept(result), exact).items():
                    errors.setdefault(name, []).append(value)
                iterations[label] = (result.stats["iterations"] / result.stats["steps"]).item()
                if step == self.dipole_step:
                    dipoles[gauge] = result.observables["dipole"][:, 0].tolist()
        return {
            "steps": steps,
            "errors": errors,
            "iterations": iterations,
            "reference_errors": reference.own_errors(fine, coarse),
            "times": times.tolist(),
            "dipoles": dipoles | {"reference": fine.dipole.tolist()},
            "reference_dipole_error": (fine.dipole - coarse.dipole).abs().max().item(),
        }

    def draw(self, numbers: Numbers) -> dict[str, Figure]:
        figure, (left, middle, right) = panels(1, 3)
        steps, errors = numbers["steps"], numbers["errors"]
        shown = [name for name in errors if "frobenius" not in name]
        for name in shown:
            curve(left, steps, errors[name], name)
        guide(left, steps, min(errors[name][-1] for name in shown) / 3, 2, "$h^2$")
        left.set(xscale="log", yscale="log", xlabel="step $h$", ylabel="relative error, 2-norm")
        left.set_xticks(steps, [f"{step:g}" for step in steps])
        left.set_xticks([], minor=True)
        left.set_ylim(bottom=left.get_ylim()[0] / 10)
        left.legend(ncols=2, loc="lower right", fontsize="small", columnspacing=1)
        middle.plot(numbers["times"], numbers["dipoles"]["reference"], "k", lw=1, label="reference")
        for gauge, style in (("SD", "x"), ("PT", ".")):
            times, deviation = self._dipole_error(numbers, gauge)
            look: Numbers = {"color": COLOURS[gauge], "markersize": 4}
            label = f"{gauge}-IM, $h$ = {self.dipole_step}"
            middle.plot(times, numbers["dipoles"][gauge], style, label=label, **look)
            right.plot(times, deviation, style + "-", linewidth=0.8, label=label, **look)
        middle.set(xlabel=TIME, ylabel=r"dipole $\mathrm{Tr}(x\rho)$ (a.u.)")
        middle.ticklabel_format(axis="y", useOffset=False)
        right.set(xlabel=TIME, ylabel="dipole minus reference (a.u.)")
        for panel in (middle, right):
            low, high = panel.get_ylim()
            panel.set_ylim(top=high + 0.35 * (high - low))
            panel.legend(loc="upper left", fontsize="small")
        return {self.name: figure}

    def claims(self, numbers: Numbers) -> list[Claim]:
        steps, errors = numbers["steps"], numbers["errors"]

        def order(gauge: str, factors: str) -> Claim:
            listing = (f"{gauge} {name}" for name in ("orbitals", "sigma", "rho"))
            names = [name for name in listing if name in errors]
            spans = [slice(-4, -2), slice(-2, None)]
            orders = [[slope(steps[span], errors[name][span]) for name in names] for span in spans]
            measured = "; ".join(
                f"{listed(row, '.2f')} from h = {steps[span][0]} to {steps[span][1]}"
                for span, row in zip(spans, orders, strict=True)
            )
            holds = all(abs(value - 2) < 0.1 for value in orders[-1])
            return Claim(f"{gauge}-IM is of order 2 in {factors} and rho", measured, holds)

        def advantage(name: str, statement: str) -> Claim:
            gains = np.divide(errors[f"SD {name}"], errors[f"PT {name}"])
            measured = f"{gains.min():.1f} to {gains.max():.1f} times smaller, by step"
            return Claim(statement, measured, gains.min() > 1)

        pt, sd = (np.abs(self._dipole_error(numbers, gauge)[1]).max() for gauge in ("PT", "SD"))
        swing = np.ptp(numbers["dipoles"]["reference"])
        return [
            order("PT", "Phi, sigma"),
            order("SD", "Psi"),
            advantage("orbitals", "The error of Phi is smaller than that of Psi"),
            advantage("rho", "The error of rho is smaller with PT-IM"),
            Claim(
                f"At h = {self.dipole_step} the dipole of PT-IM follows the reference, and that "
                "of SD-IM does not",
                f"off by {pt / swing:.1%} and {sd / swing:.1%} of its range",
                pt < 0.05 * swing and sd > 2 * pt,
            ),
            reference.reference_claim(
                errors | {"dipole": min(pt, sd)},
                numbers["reference_errors"] | {"dipole": numbers["reference_dipole_error"]},
            ),
        ]

    def _dipole_error(self, numbers: Numbers, gauge: str) -> tuple[list[float], np.ndarray]:
        stride, dipoles = round(self.dipole_step / SPACING), numbers["dipoles"]
        return numbers["times"][::stride], np.subtract(
            dipoles[gauge], dipoles["reference"][::stride]
        )


LATTICE = Convergence("lattice", tp.models.driven_lattice, 1.0, 0.02, tp.Splitting)
TRAP = Convergence("trap", tp.models.yukawa_trap, 0.5, 0.01, tp.Exponential)
