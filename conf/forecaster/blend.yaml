_target_: htsdl.forecasting.blend.Blend
pooled: null  # borrow from the level; null does so except under clusterer=none
