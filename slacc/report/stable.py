"""A card for each stable pattern: where it lies, and what it goes with."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from slacc.report.pattern_pictures import pattern_picture

FDR = 0.05
_LEAST_SHARE = 0.15  # of a pattern's squared loadings, for a network to be named
_REGIONS_NAMED = 3


@dataclass(frozen=True)
class Card:
    summary: dict[str, Any]  # its row of stable_summary.tsv
    networks: dict[str, float]
    regions: list[str]
    effects: list[dict[str, Any]]  # its rows of stable_associations.tsv that pass the FDR
    picture: bytes


def cards_of(tables: Mapping[str, pd.DataFrame], regions: pd.DataFrame) -> list[Card]:
    """`tables` are the `stable_tables`, and `regions` is indexed by region.

    Those that go with a covariate come first, by their least p-value.
    """
    patterns = tables["stable_patterns.tsv"].set_index("region")
    effects = tables["stable_associations.tsv"].query(f"q < {FDR}").sort_values("p")
    cards = []
    for summary in tables["stable_summary.tsv"].to_dict("records"):
        loadings = patterns[f"pattern_{summary['pattern']}"]
        shares = (loadings**2).groupby(regions["network"]).sum().drop("", errors="ignore")
        shares = shares.sort_values(ascending=False)
        named = shares[(shares >= _LEAST_SHARE) | (shares == shares.max())]
        strongest = loadings[loadings != 0].sort_values(key=np.abs, ascending=False)
        own = effects[effects["pattern"] == summary["pattern"]].to_dict("records")
        names = regions["name"][strongest.index[:_REGIONS_NAMED]].tolist()
        picture = pattern_picture(loadings, regions)
        cards.append(Card(summary, named[named > 0].to_dict(), names, own, picture))
    return sorted(cards, key=lambda card: card.effects[0]["p"] if card.effects else 1)


def found_by_term(associations: pd.DataFrame) -> dict[str, list[str]]:
    """The patterns that go with each term."""
    return {
        str(term): rows.loc[rows["q"] < FDR, "pattern"].astype(str).tolist()
        for term, rows in associations.groupby("term", sort=False)
    }
