"""The Padé approximant of a time series, which continues its oscillations beyond its end.

See Bruner, LaMaster and Lopata, J. Chem. Theory Comput. 12, 3741 (2016).
"""

import torch
from torch import Tensor

MOST_SAMPLES = 20_000
_MOST_POLES = 1000  # the fit takes samples times poles squared
_ENTRIES_AT_ONCE = 1 << 24
_NOISE = 1e-11  # of the largest singular value, below which the others are rounding


def approximant(series: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients `(..., M + 1)` of P and Q in P(z) / Q(z) = sum of series_k z^k.

    Q predicts each sample after the first M from the M before it. Of all such Q it is the least
    in norm, which puts the poles that the series does not need where they decay. A series with
    NaN gives NaN.
    """
    count = series.shape[-1]
    order = min((count - 1) // 2, _MOST_POLES)
    flat, denominators = series.reshape(-1, count).nan_to_num(0.0), []
    for part in flat.split(max(_ENTRIES_AT_ONCE // (count * order), 1)):
        earlier = part[:, 1:-1].unfold(1, order, 1).flip(2)
        fit = torch.linalg.pinv(earlier, rtol=_NOISE) @ -part[:, order + 1 :, None]
        denominators.append(torch.nn.functional.pad(fit[..., 0], (1, 0), value=1.0))
    denominator = torch.cat(denominators).reshape(*series.shape[:-1], -1)
    spectra = (torch.fft.rfft(x[..., : order + 1], 2 * order + 2) for x in (series, denominator))
    numerator = torch.fft.irfft(torch.mul(*spectra))[..., : order + 1]
    return torch.where(series.isnan().any(-1, keepdim=True), torch.nan, numerator), denominator
