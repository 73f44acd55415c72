"""How a network is cut into stages. Models store the version, since their weights depend on it.

Version 1 gave every name ImageNet's statistics, and left out ConvNeXt's last LayerNorm. Version 2
took a module of timm or transformers for one stage, and missed maps whose channels come last.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class BackboneRules:
    version: int = 3
    published_statistics: bool = True  # of torchvision's weights, in place of ImageNet's
    last_norm: bool = True  # the one that ConvNeXt keeps in its classifier
    by_watching: bool = True  # a module of timm or transformers, or one whose channels come last
