"""The warnings on a fit, as its verdict has them and as other commands log them."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from hpcva.analysis.diagnosis import anneal
from hpcva.analysis.diagnosis.finding import Finding
from hpcva.analysis.summary import ProgressSummary
from hpcva.report.anneal.sentences import sentence
from hpcva.report.remarks import FEW, Remark, named

log = logging.getLogger(__name__)


def anneal_warnings(summary: ProgressSummary) -> list[Remark]:
    """Return the warnings on an anneal, worst first."""
    return as_warnings(anneal.diagnose(summary))


def as_warnings(findings: Sequence[Finding]) -> list[Remark]:
    """Put findings into words. Of many of one kind, the first speaks for all."""
    alike = defaultdict(list)
    for finding in findings:
        if finding.names:
            alike[type(finding)].append(finding)
    warnings = []
    for finding in findings:
        first, *others = alike[type(finding)] if finding.names else [finding]
        if len(others) < FEW:
            warnings.append(Remark(sentence(finding), finding.code))
        elif finding is first:
            names = named([name for other in others for name in other.names])
            warnings.append(Remark(f"{sentence(first)} The like holds for {names}.", first.code))
    return warnings


def log_warnings(store: Path, remarks: Iterable[Remark]) -> None:
    for remark in remarks:
        if remark.warning:
            log.warning("%s: [%s] %s", store, remark.code, remark.text)
