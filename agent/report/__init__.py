"""One self-contained page about a recorded run."""

from agent.report.page import write_report

__all__ = ["write_report"]
