"""Moved to the laws."""

from typing import Any


def law_parameters(scenario: Any, constants: Any, law: Any) -> dict[str, Any]:
    return dict(law.parameters(scenario))
