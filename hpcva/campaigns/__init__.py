"""Everything parallel is a campaign: independent tasks whose results fill one store."""
