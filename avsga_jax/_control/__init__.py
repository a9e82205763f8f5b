"""What all engines share: their interface, time stepping, refinement, result codes and tuning."""
