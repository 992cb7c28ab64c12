"""Errors and their bounds against the number of electrons, and the error of each orbital."""

import numpy as np
import torch
from matplotlib.figure import Figure

import torchpt as tp
from experiments.paper import reference
from experiments.paper.drawing import COLOURS, curve, panels
from experiments.paper.study import Claim, Numbers, Study, listed, save_times, short

STEP = 0.01
BOUND_STRIDE = 9  # save times between two bounds; it visits the drive's phases evenly
BOUNDS = {
    "H^3 Psi": (r"$\Vert H^3\Psi\Vert\,h^2$", "o-", "SD"),
    "P": (r"bound on $\Vert\partial_t^3 P\Vert\,h^2$", "o-", "PT"),
    "rho": (r"bound on $\Vert\partial_t^3\rho\Vert\,h^2$", "s--", "PT"),
}


def compute(study: Study) -> Numbers:
    """The members differ in rank, which the PT gauge depends on, so they cannot be one batch."""
    members = [_member(study, electrons) for electrons in study.electrons]
    by_electrons = {
        group: {name: [member[group][name] for member in members] for name in values}
        for group, values in members[0].items()
    }
    return {"electrons": study.electrons} | by_electrons


def _member(study: Study, electrons: int) -> dict[str, Numbers]:
    lattice, times = tp.models.driven_lattice(*study.grid), save_times(0.1 if study.quick else 1.0)
    state = study.start(lattice, electrons, study.rank(electrons))
    fine, coarse = reference.references(study, lattice, state, times, tp.Splitting, 4)
    errors: Numbers = {}
    orbitals: Numbers = {}
    for gauge, scheme in reference.METHODS.items():
        exact, label = fine.states[gauge], f"{gauge} Ne={electrons}"
        states = reference.kept(study.run(label, lattice, state, times, scheme(STEP), exact))
        errors |= reference.errors(gauge, states, exact)
        orbitals[gauge] = tp.measures.orbital_errors(states, exact).amax(0).tolist()
        orbitals[f"{gauge} rho"] = _density_errors(states, fine.states["SD"]).amax(0).tolist()
    found = tp.bounds.derivatives(lattice, fine.states["SD"][::BOUND_STRIDE], times[::BOUND_STRIDE])
    bounds = {
        "H^3 Psi": found.terms["H^3 Psi"],
        "P": found.projector[:, 2],
        "rho": found.density[:, 2],
    }
    return {
        "errors": errors,
        "reference_errors": reference.own_errors(fine, coarse),
        "orbitals": orbitals,
        "bounds": {name: value.max().item() * STEP**2 for name, value in bounds.items()},
    }


def _density_errors(states: tp.State, exact: tp.State) -> torch.Tensor:
    """||(rho - rho_exact) psi_j|| for each exact orbital: where the error of rho lies."""
    applied = states.phi @ (states.sigma @ (states.phi.mH @ exact.phi))
    return torch.linalg.vector_norm(applied - exact.phi @ exact.sigma, dim=-2)


def draw(numbers: Numbers) -> dict[str, Figure]:
    figure, ((orbitals, bounds), (operator, frobenius)) = panels(2, 2)
    electrons = numbers["electrons"]
    for panel, name, label in [
        (orbitals, "orbitals", "relative error of the orbitals, 2-norm"),
        (operator, "rho", r"relative error of $\rho$, 2-norm"),
        (frobenius, "rho_frobenius", r"relative error of $\rho$, Frobenius norm"),
    ]:
        for gauge in ("SD", "PT"):
            curve(panel, electrons, numbers["errors"][f"{gauge} {name}"], f"{gauge} {name}")
        panel.set(ylabel=label)
    for name, (label, style, gauge) in BOUNDS.items():
        values = numbers["bounds"][name]
        bounds.plot(electrons, values, style, color=COLOURS[gauge], label=label, markersize=4)
    bounds.set(ylabel="largest value over the run (a.u.)")
    for panel in figure.axes:
        panel.set(xlabel="electrons $N_e$", yscale="log", xticks=electrons)
        panel.legend(fontsize="small")
    return {"electrons": figure, "orbitals": _histograms(numbers)}


def _histograms(numbers: Numbers) -> Figure:
    rows = [
        ("PT", r"PT: error of $\phi_j$"),
        ("SD", r"SD: error of $\psi_j$"),
        ("PT rho", r"PT: $\Vert(\rho - \rho_\mathrm{ref})\,\psi_j\Vert$"),
        ("SD rho", r"SD: $\Vert(\rho - \rho_\mathrm{ref})\,\psi_j\Vert$"),
    ]
    figure, axes = panels(len(rows), len(numbers["electrons"]), 2.1, sharex="col", sharey="row")
    figure.set_figheight(8)
    for row, (name, label) in zip(axes, rows, strict=True):
        row[0].set(ylabel=label)
        members = zip(row, numbers["electrons"], numbers["orbitals"][name], strict=True)
        for panel, electrons, values in members:
            panel.stairs(
                values, np.arange(len(values) + 1) + 0.5, fill=True, color=COLOURS[name[:2]]
            )
            panel.axvline(electrons, color="k", linestyle=":", linewidth=1, label="$j = N_e$")
    for top, bottom, electrons in zip(axes[0], axes[-1], numbers["electrons"], strict=True):
        top.set(title=f"$N_e$ = {electrons}")
        bottom.set(xlabel="orbital $j$")
    for panel in axes[:2, 0]:
        panel.set(yscale="log", ylim=(1e-6, 2))
    axes[2, 0].set_ylim(axes[3, 0].get_ylim())
    axes[0, -1].legend(loc="upper left", fontsize="small")
    return figure


def claims(numbers: Numbers) -> list[Claim]:
    errors, bounds, orbitals = numbers["errors"], numbers["bounds"], numbers["orbitals"]
    electrons = np.array(numbers["electrons"])

    def growth(values: list[float]) -> float:
        return values[-1] / values[0]

    phi, psi = growth(errors["PT orbitals"]), growth(errors["SD orbitals"])
    excess = np.divide(bounds["H^3 Psi"], np.maximum(bounds["P"], bounds["rho"]))
    gains = [
        np.divide(errors[f"SD {name}"], errors[f"PT {name}"]) for name in ("rho", "rho_frobenius")
    ]
    frobenius = errors["PT rho_frobenius"]
    peaks = {name: [max(x) for x in values] for name, values in orbitals.items()}
    places = {k: np.array([np.argmax(x) + 1 for x in v]) - electrons for k, v in orbitals.items()}
    counts = {
        k: np.array([sum(np.greater(x, max(x) / 10)) for x in v]) for k, v in orbitals.items()
    }
    spare = len(orbitals["PT"][0]) - electrons[0]
    return [
        Claim(
            "The error of Psi grows much faster with Ne than that of Phi",
            f"by factors of {psi:.3g} and {phi:.3g}",
            psi > 3 * phi,
        ),
        Claim(
            "The norm of H^3 Psi is much larger than the commutator bounds",
            f"{listed(excess, '.2g')} times the larger bound",
            excess.min() > 2,
        ),
        Claim(
            "The bounds grow with Ne as the errors do",
            f"H^3 Psi by {growth(bounds['H^3 Psi']):.3g} and the error of Psi by {psi:.3g}; "
            f"the bound for P by {growth(bounds['P']):.3g} and the error of Phi by {phi:.3g}",
            all(
                1 / 3 < x < 3 for x in (growth(bounds["H^3 Psi"]) / psi, growth(bounds["P"]) / phi)
            ),
        ),
        Claim(
            "The error of rho is smaller with PT-IM, in both norms",
            f"{listed(gains[0], '.2f')} times in the 2-norm; "
            f"{listed(gains[1], '.3f')} in the Frobenius norm",
            np.min(gains) > 1,
        ),
        Claim(
            "The Frobenius error of rho in PT falls as Ne grows",
            f"from {short(frobenius[0])} to {short(frobenius[-1])}",
            bool((np.diff(frobenius) < 0).all()),
        ),
        Claim(
            "In PT few orbitals carry the error, and no more as Ne grows. In SD many do",
            f"above a tenth of the largest error: {listed(counts['PT'])} in PT; "
            f"{listed(counts['SD'])} in SD",
            counts["PT"][-1] <= counts["PT"][0] + 1 and counts["SD"][-1] > 2 * counts["PT"][-1],
        ),
        Claim(
            "Those orbitals of Phi lie near the chemical potential",
            f"the largest error is at j - Ne = {listed(places['PT'], '+d')}, with N - Ne = {spare}",
            np.abs(places["PT"]).max() < spare / 2,
        ),
        Claim(
            "The error of rho in PT comes from orbitals near the chemical potential",
            f"its largest part is at j - Ne = {listed(places['PT rho'], '+d')}",
            np.abs(places["PT rho"]).max() < spare / 2,
        ),
        Claim(
            "The largest error of an orbital is nearly constant in PT, and grows in SD",
            f"PT from {short(peaks['PT'][0])} to {short(peaks['PT'][-1])}; "
            f"SD from {short(peaks['SD'][0])} to {short(peaks['SD'][-1])}",
            1 / 2 < growth(peaks["PT"]) < 2 < growth(peaks["SD"]),
        ),
        reference.reference_claim(errors, numbers["reference_errors"]),
    ]
