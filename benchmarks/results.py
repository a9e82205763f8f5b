"""Where the benchmarks keep their figures."""

import json
import os
import platform
from pathlib import Path
from typing import Any

import jax

FOLDER = Path(__file__).parent / "figures"


def machine() -> dict[str, Any]:
    return {
        "device": jax.devices()[0].device_kind,
        "architecture": platform.machine(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "jax": jax.__version__,
    }


def write(name: str, figures: dict[str, Any]) -> None:
    FOLDER.mkdir(exist_ok=True)
    rounded = json.loads(
        json.dumps(figures, default=float), parse_float=lambda x: float(f"{float(x):.6g}")
    )
    (FOLDER / f"{name}.json").write_text(json.dumps(rounded, indent=1) + "\n")


def read(name: str) -> dict[str, Any]:
    return json.loads((FOLDER / f"{name}.json").read_text())
