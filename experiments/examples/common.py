"""The optimisation loop and the command line that both examples use."""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter


def minimise(
    leaves: list[Tensor],
    objective: Callable[[], tuple[Tensor, dict[str, float]]],
    iterations: int,
    logs: Path,
) -> list[dict[str, float]]:
    """Run L-BFGS on `objective`, which returns the loss and further numbers to log."""
    optimiser = torch.optim.LBFGS(
        leaves, max_iter=iterations, tolerance_change=1e-14, line_search_fn="strong_wolfe"
    )
    history: list[dict[str, float]] = []
    for earlier in logs.glob("events.out.tfevents.*"):
        earlier.unlink()
    with SummaryWriter(str(logs)) as writer:

        def closure() -> Tensor:
            optimiser.zero_grad()
            loss, numbers = objective()
            loss.backward()
            history.append({"loss": loss.item()} | numbers)
            for name, value in history[-1].items():
                writer.add_scalar(name, value, len(history))
            return loss

        optimiser.step(closure)
    return history


def run(main: Callable[[Path], dict[str, float]], name: str) -> None:
    parser = argparse.ArgumentParser(description=main.__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs") / name)
    out = parser.parse_args().out
    for key, value in main(out).items():
        print(f"{key}: {value:.6g}")
    print(f"The picture and the TensorBoard logs are in {out}")
