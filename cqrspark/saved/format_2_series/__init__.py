"""Series as models of format 2 hold them: two decayed means and a scale for each.

No fit makes them any more. This is only what such a model needs to score and to recalibrate.
"""
