"""Says how a network is cut into stages. Models store the version, as their weights depend on it.

Version 1 gave every name ImageNet's statistics, and left out ConvNeXt's last LayerNorm. Version 2
took a module of timm or transformers for one stage, and missed maps whose channels come last.
Version 3 lacked everything from `whole_config` on.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class BackboneRules:
    """Each field turns on one improvement, and the defaults are today's rules.

    Attributes:
        published_statistics: torchvision's weights get their own mean and deviation.
        last_norm: ConvNeXt keeps the norm that sits in its classifier.
        by_watching: Stages, and maps whose channels come last, are found by running the network.
        whole_config: A config keeps settings such as SwinV2's `pretrained_window_sizes`.
        processor_file: A hub model's preprocessing may come from processor_config.json.
        attention_pooling: A network that pools by attention, as SigLIP does, ends in that.
        any_size: `Backbone.at` adapts a timm network that is built for one size.
        inspects_modules: The user's module is searched for its channels, statistics and classifier.
    """

    version: int = 4
    published_statistics: bool = True
    last_norm: bool = True
    by_watching: bool = True
    whole_config: bool = True
    processor_file: bool = True
    attention_pooling: bool = True
    any_size: bool = True
    inspects_modules: bool = True
