"""Earlier versions of the backbone rules, latest first."""

from ctbade_tune.vision.models.backbone_rules import BackboneRules

EARLIER_BACKBONE_RULES = {
    2: BackboneRules(2, by_watching=False),
    1: BackboneRules(1, by_watching=False, published_statistics=False, last_norm=False),
}
