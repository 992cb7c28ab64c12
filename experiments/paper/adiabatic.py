"""Errors against epsilon in the near-adiabatic regime, linear and weakly nonlinear."""

import math
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure

import torchpt as tp
from experiments.paper import reference
from experiments.paper.drawing import COLOURS, curve, guide, panels
from experiments.paper.study import Claim, Numbers, Study, save_times, slope

COUPLINGS = {"linear": 0.0, "weakly nonlinear": 0.5}
FITTED = 4  # the smallest epsilons, through which exponents are fitted
BOUNDS = {"SD": r"$\Vert\partial_t^3\Psi\Vert$", "PT": r"$\Vert\partial_t^3 P\Vert$"}


def compute(study: Study) -> Numbers:
    """Two electrons fill the lowest band of a small lattice. All members run as one batch."""
    largest, count, end, step = (0.02, 4, 0.2, 1e-3) if study.quick else (0.04, 7, 1.0, 5e-4)
    epsilon = largest * 0.5 ** (torch.arange(count, dtype=torch.float64) / 2)
    coupling = torch.tensor(list(COUPLINGS.values()), dtype=torch.float64)[:, None]
    lattice = tp.models.driven_lattice(2, 8, omega=1.0, amplitude=0.3, epsilon=epsilon)
    hamiltonian = lattice + tp.LocalField(lambda density: coupling[..., None] * density)
    state = tp.thermal_state(hamiltonian, 2, math.inf, rank=2, device=study.device)
    times, exact = save_times(end), partial(tp.Splitting, order=6)
    fine, coarse = reference.references(study, hamiltonian, state, times, exact, 8)
    labels = {"coupling": coupling, "epsilon": epsilon}
    errors: Numbers = {}
    for gauge, scheme in reference.METHODS.items():
        method, states = scheme(step, solver=tp.Anderson(tolerance=1e-13)), fine.states[gauge]
        result = study.run(gauge, hamiltonian, state, times, method, states, parameters=labels)
        errors |= reference.errors(gauge, reference.kept(result), states)
    own = reference.own_errors(fine, coarse)
    del errors["PT sigma"], own["PT sigma"]  # a pure state's sigma stays the identity
    found = tp.bounds.derivatives(hamiltonian, fine.states["SD"], times)
    bounds = {"SD": found.psi, "PT": found.projector}
    return {
        "epsilon": epsilon.tolist(),
        "step": step,
        "errors": errors,
        "reference_errors": own,
        "bounds": {gauge: value[..., 2].amax(-1).tolist() for gauge, value in bounds.items()},
    }


def draw(numbers: Numbers) -> dict[str, Figure]:
    figure, (*cases, right) = panels(1, 3)
    epsilon, errors = numbers["epsilon"], numbers["errors"]
    for row, (panel, case) in enumerate(zip(cases, COUPLINGS, strict=True)):
        for name in ("SD orbitals", "SD rho", "PT orbitals", "PT rho"):
            curve(panel, epsilon, errors[name][row], name)
        guide(panel, epsilon, 3 * errors["SD orbitals"][row][-1], -3, r"$\epsilon^{-3}$")
        guide(panel, epsilon, errors["SD rho"][row][-1] / 3, -2, r"$\epsilon^{-2}$", ":")
        panel.set(title=case, ylabel=f"relative error at $h$ = {numbers['step']}, 2-norm")
        for gauge, symbol in BOUNDS.items():
            values, style = numbers["bounds"][gauge][row], ["o-", "^--"][row]
            label = f"{symbol}, {case}"
            right.plot(epsilon, values, style, color=COLOURS[gauge], markersize=4, label=label)
    guide(right, epsilon, 3 * numbers["bounds"]["SD"][0][-1], -3, r"$\epsilon^{-3}$")
    guide(right, epsilon, numbers["bounds"]["PT"][0][-1] / 3, -2, r"$\epsilon^{-2}$", ":")
    right.set(title="bounds", ylabel="largest bound over the run (a.u.)")
    for panel in figure.axes:
        panel.set(xscale="log", yscale="log", xlabel=r"$\epsilon$")
        panel.set_xticks(epsilon[::2], [f"{value:g}" for value in epsilon[::2]])
        panel.set_xticks([], minor=True)
        panel.legend(ncols=3 if panel in cases else 2, fontsize="small", **_BELOW)
    figure.set_figheight(4.2)
    return {"adiabatic": figure}


_BELOW: Numbers = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.18), "columnspacing": 1}


def claims(numbers: Numbers) -> list[Claim]:
    epsilon, errors, bounds = numbers["epsilon"], numbers["errors"], numbers["bounds"]

    def gain(statement: str, pt: list[list[float]], sd: list[list[float]]) -> Claim:
        powers = np.array([[slope(epsilon[-FITTED:], x[-FITTED:]) for x in y] for y in (pt, sd)])
        measured = "; ".join(
            f"{case}: exponent {ours:.2f} in PT, {theirs:.2f} in SD"
            for case, (ours, theirs) in zip(COUPLINGS, powers.T, strict=True)
        )
        return Claim(statement, measured, bool((powers[0] - powers[1] > 0.9).all()))

    return [
        gain("The bound of PT gains an order in epsilon", bounds["PT"], bounds["SD"]),
        gain(
            "The error of Phi gains an order in epsilon over that of Psi",
            errors["PT orbitals"],
            errors["SD orbitals"],
        ),
        gain(
            "Beyond the paper: the error of rho gains an order too",
            errors["PT rho"],
            errors["SD rho"],
        ),
        reference.reference_claim(errors, numbers["reference_errors"]),
    ]
