"""Converts a checkpoint of an earlier format, or of another method, so that it can resume."""

import re
from typing import Any

Record = dict[str, Any]


def checkpoint_1_to_2(record: Record) -> Record:
    """Name the sections that version 1 stored by position and by attribute name.

    Fixed steps go on to the same numbers. Adaptive ones hand over their states.
    """
    method, old = record["settings"]["method"], record["snapshot"]
    name, stepper = method.partition("(")[0], {}
    if name in ("Exponential", "Adams"):
        stepper = dict(zip(("values", "vectors"), record["tables"][1:3], strict=True))
    own = method.split("solver=")[0]
    limits = {key: re.search(rf"\b{key}=([^,)]+)", own) for key in ("tolerance", "max_step")}
    numbers = {key: found and float(found[1]) for key, found in limits.items()}
    settings = record["settings"] | numbers
    point, ledger, series = old["points"]["point"], old["ledger"], old["records"]["series"]
    written = series["invariants"]["trace"].isfinite().sum(1)
    snapshot = {
        "time": old["time"],
        "saved": old["saved"],
        "stats": {"counts": ledger["stats"]}
        | {key: ledger[key] for key in ("status", "failure", "recent_residual")},
        "records": {
            "series": series,
            "ahead": {
                group: {k: x[:, :0] for k, x in each.items()} for group, each in series.items()
            },
            "filled": written,
            "latest": old["records"]["latest"],
            "pending": (),
        },
    }
    carry = point["carry"]
    if name == "Adams":
        carry = {"sizes": carry[0], "slopes": tuple(carry[1:])}
    else:
        carry = dict(zip(("increments", "size"), carry, strict=False))
    snapshot["points"] = {"point": point | {"carry": carry}}
    kept = {key: value for key, value in record.items() if key != "tables"}
    record = kept | {"settings": settings, "stepper": stepper, "snapshot": snapshot}
    if "taken" in old["control"]:
        snapshot["control"] = {"clock": old["time"], "taken": old["control"]["taken"]}
        return record
    snapshot["control"] = old["control"] | {"inherited": 0 * old["control"]["error"]}
    return handed_over(record)


def checkpoint_2_to_3(record: Record) -> Record:
    """Mark the fingerprint as one of the first kind. The run's next checkpoint gets the new one."""
    kept = {key: x for key, x in record.items() if key not in ("probe_times", "fingerprint")}
    first = {"times": record["probe_times"], "values": record["fingerprint"]}
    return kept | {"first_fingerprint": first}


def checkpoint_3_to_4(record: Record) -> Record:
    """Say that the initial state is on the whole mesh. Version 4 may hold it with its symmetry."""
    return record | {"symmetry": None}


def is_early(record: Record) -> bool:
    """Whether a checkpoint was written in version 1 or 2."""
    return "first_fingerprint" in record


def handed_over(record: Record) -> Record:
    """Reduce an adaptive checkpoint to Phi, sigma, times and errors, which suit any method."""
    snapshot = dict(record["snapshot"])
    if "handover" in snapshot:
        return record
    point, control = snapshot.pop("points")["point"], snapshot.pop("control")
    phi = point["phi"]
    if "vectors" in record["stepper"]:
        phi = phi @ record["stepper"]["vectors"].mT.to(phi.dtype)
    error = control["error"].hypot(control["inherited"])
    state = {name: x for name, x in point.items() if name in ("sigma", "nuclei")}
    snapshot["handover"] = state | {"phi": phi, "clock": control["clock"], "error": error}
    snapshot["handover"] |= {name: x for name, x in control.items() if name == "tolerance"}
    return record | {"stepper": {}, "snapshot": snapshot}
