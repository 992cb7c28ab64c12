"""Steps that propagate the static part of H exactly."""
