# The pairwise judge, with Arena-Hard's weight for a verdict of "much better".
defaults: [pairwise, _self_]
decisive_weight: 3
