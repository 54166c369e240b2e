"""`jt.studies.load`."""

from typing import Any

from jaxterm.checks import FileName
from jaxterm.errors import InputError
from jaxterm.inference.workspace import Workspace
from jaxterm.studies.backtest_result import assemble_backtest
from jaxterm.studies.result import assemble


def holds_backtest(folder: FileName) -> bool:
    """Whether a backtest was begun there."""
    return Workspace(folder, "backtest").is_begun


def load(folder: FileName) -> Any:
    """The `StudyResult` or the `Backtest` in `folder`, as far as it has got."""
    if not holds_backtest(folder):
        workspace = Workspace(folder, "study")
        return assemble(
            workspace.manifest()["cells"],
            lambda name: workspace.read(name) if workspace.has(name) else None,
        )
    workspace = Workspace(folder, "backtest")
    details = workspace.manifest()
    if not (finished := [workspace.read(x) for x in details["chunks"] if workspace.has(x)]):
        raise InputError(f"The backtest in {folder} has finished no chunk; run it again to resume.")
    return assemble_backtest(details, finished)
