"""What the summary of an anneal and that of a random model's fit have in common."""

from hpcva.analysis.noise import NoiseSummary, ScaleSummary
from hpcva.analysis.unknowns import BandScore, StaticSummary, VaryingSummary


class FitSummary:
    """The fields from which both kinds of fit get the same sentences, tables and figures."""

    groups: list[str]
    noise: dict[str, NoiseSummary]
    static: dict[str, StaticSummary]
    scales: dict[str, ScaleSummary]
    correlation: dict[str, dict[str, float]]
    varying: dict[str, VaryingSummary]
    states: dict[str, BandScore]

    @property
    def intervals_fail(self) -> bool:
        """Whether the intervals rest on exact equations, which the data reject."""
        return False

    @property
    def parameters(self) -> dict[str, StaticSummary | ScaleSummary]:
        """The static unknowns and the estimated scales, which are what draws are taken of."""
        return {**self.static, **self.scales}

    @property
    def of_interest(self) -> dict[str, StaticSummary]:
        """The static unknowns, without the weekday effects."""
        return {
            name: unknown for name, unknown in self.static.items() if not unknown.weekday_effect
        }
