_target_: htsdl.forecasting.blend.Blend
