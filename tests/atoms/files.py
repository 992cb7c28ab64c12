"""One made-up pseudopotential, written as psp8 and as both versions of UPF."""

import numpy as np
from scipy.special import erf

R = 0.02 * np.arange(301)
LOCAL = -3 * erf(R.clip(1e-9) / 0.7) / R.clip(1e-9) - 2 * np.exp(-2 * R**2)
ORDERS, ENERGIES = [0, 0, 1], [2.5, 0.5, 1.2]
PROJECTORS = [4 * R ** (power + 1) * np.exp(-2 * R**2) for power in (0, 2, 1)]
CORE = 0.3 * np.exp(-1.5 * R**2)


def column(values):
    return "\n".join(" ".join(f"{x:.11E}" for x in values[i : i + 4]) for i in range(0, 301, 4))


def psp8(code=8, extension=0, ixc=-1012):
    def table(*columns):
        rows = enumerate(zip(R, *columns, strict=True), start=1)
        return [f"{i} " + " ".join(f"{x:.11E}".replace("E", "D") for x in row) for i, row in rows]

    head = ["Al made up", "13.0 3.0 260101 zatom,zion,pspd", f"{code} {ixc} 1 4 301 0 pspcod"]
    head += ["5.9 1.0 0.0 rchrg fchrg qchrg", "2 1 0 0 0 nproj", f"{extension} extension_switch"]
    s, p = ["0 2.5 0.5", *table(*PROJECTORS[:2])], ["1 1.2", *table(PROJECTORS[2])]
    return "\n".join([*head, *s, *p, "4", *table(LOCAL), *table(4 * np.pi * CORE)]) + "\n"


def _body(nonlocal_part):
    parts = {"R": R, "NLCC": CORE, "LOCAL": 2 * LOCAL}
    radial = "".join(f"<PP_{tag}>\n{column(x)}\n</PP_{tag}>\n" for tag, x in parts.items())
    return f"{radial}<PP_NONLOCAL>\n{nonlocal_part}</PP_NONLOCAL>\n"


def upf2(**changes):
    header = {"element": "Al", "pseudo_type": "NC", "core_correction": "T", "has_so": "F"}
    header |= {"functional": "SLA PW NOGX NOGC", "z_valence": 3, "mesh_size": 301}
    header |= {"number_of_proj": 3} | changes
    betas = "".join(
        f'<PP_BETA.{i} angular_momentum="{order}">\n{column(values)}\n</PP_BETA.{i}>\n'
        for i, order, values in zip((1, 2, 3), ORDERS, PROJECTORS, strict=True)
    )
    couplings = " ".join(map(str, np.diag(2 * np.array(ENERGIES)).ravel()))
    attributes = "\n".join(f'{key}="{value}"' for key, value in header.items())
    body = _body(f"{betas}<PP_DIJ>\n{couplings}\n</PP_DIJ>\n")
    return (
        f'<UPF version="2.0.1">\n<PP_INFO>a & b</PP_INFO>\n<PP_HEADER {attributes}/>\n{body}</UPF>'
    )


def upf1(kind="NC"):
    header = ["0", "Al", kind, "T", "SLA PZ NOGX NOGC PZ Exchange-Correlation", "3.0", "0.0"]
    header += ["0.0 0.0", "1", "301", "0 3"]
    betas = "".join(
        f"<PP_BETA>\n{i} {order} Beta L\n301\n{column(values)}\n</PP_BETA>\n"
        for i, order, values in zip((1, 2, 3), ORDERS, PROJECTORS, strict=True)
    )
    couplings = "".join(f"{i} {i} {2 * d}\n" for i, d in enumerate(ENERGIES, start=1))
    body = _body(f"{betas}<PP_DIJ>\n3 nonzero\n{couplings}</PP_DIJ>\n")
    return "<PP_HEADER>\n" + "\n".join(header) + f"\n</PP_HEADER>\n{body}"


def fhi(local_order=1, header=True):
    """v_l = v + (2 - l) exp(-r^2), with u_l = r^(l+1) exp(-r^2), and the core of the others."""
    r = 1e-4 * 1.02 ** np.arange(620)
    lines = ["Al", "13 3 260101", f"6 7 1 {local_order} {len(r)} 0", "3 1 0", "5---", "", "7---"]
    lines = lines * header + ["0.3E+01 3"] + ["0.0 .00e+00 .00e+00"] * 10
    for order in range(3):
        u, v = r ** (order + 1) * np.exp(-r * r), -3 * erf(r) / r + (2 - order) * np.exp(-r * r)
        rows = enumerate(zip(r, u, v, strict=True), 1)
        lines += [f"{len(r)} 1.02", *(f"{n} {a:.15e} {b:.15e} {c:.15e}" for n, (a, b, c) in rows)]
    core = zip(r, 4 * np.pi * 0.3 * np.exp(-1.5 * r * r), strict=True)
    return "\n".join([*lines, *(f"{a:.15e} {b:.15e} 0 0" for a, b in core), ""])
