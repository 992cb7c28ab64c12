"""A small driven, nonlinear, mixed problem."""

import torch

import torchpt as tp


def small(omega=(1.0, 2.0), extra=(), nonlinear=True):
    omega = torch.tensor(omega, dtype=torch.float64)
    terms = [tp.Kinetic(), tp.Potential(torch.cos), *extra]
    terms.append(tp.Drive(torch.sin, lambda t: torch.sin(omega * t)))
    terms += [tp.LocalField(lambda n: 0.5 * n)] if nonlinear else []
    hamiltonian = tp.Hamiltonian(tp.Grid(0, 2 * torch.pi, 8), terms)
    generator = torch.Generator().manual_seed(0)
    phi = torch.linalg.qr(torch.randn(8, 3, dtype=torch.complex128, generator=generator)).Q
    return hamiltonian, tp.State(phi, torch.diag(torch.tensor([1.0, 0.75, 0.25])))


def times(stop=0.4, count=5):
    return torch.linspace(0, stop, count, dtype=torch.float64)
