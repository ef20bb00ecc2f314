"""The classes that a saved model may hold.

A model names each class by its key here, never by its import path, so files can move without breaking saved models,
and loading can instantiate nothing else. A key is never changed or reused.
"""

CLASSES = {
    "calendar": "htsdl.data.calendar.Calendar",
    "covariate": "htsdl.data.panel.Covariate",
    "panel": "htsdl.data.panel.Panel",
    "level": "htsdl.hierarchy.hierarchy.Level",
    "hierarchy": "htsdl.hierarchy.hierarchy.Hierarchy",
    "level_clusters": "htsdl.clustering.protocol.LevelClusters",
    "base_forecast": "htsdl.forecasting.protocol.BaseForecast",
    "past_forecasts": "htsdl.forecasting.protocol.PastForecasts",
    "trainer": "htsdl.training.runtime.Trainer",
    "logger": "htsdl.training.runtime.Logger",
    # clustering
    "concat": "htsdl.clustering.concat.Concat",
    "differentiable": "htsdl.clustering.differentiable.Differentiable",
    "dtcr": "htsdl.clustering.dtcr.DTCR",
    "two_level": "htsdl.clustering.two_level.TwoLevel",
    "levelwise": "htsdl.clustering.levelwise.Levelwise",
    "multilevel": "htsdl.clustering.multilevel.Multilevel",
    "unclustered": "htsdl.clustering.unclustered.Unclustered",
    # forecasting
    "naive": "htsdl.forecasting.naive.Naive",
    "mix": "htsdl.forecasting.mix.Mix",
    "finetune": "htsdl.forecasting.finetune.Finetune",
    "blend": "htsdl.forecasting.blend.Blend",
    "ets": "htsdl.forecasting.ets.ETS",
    "dlm": "htsdl.forecasting.dlm.DynamicLinearModel",
    "arima": "htsdl.forecasting.arima.Arima",
    "arima_model": "htsdl.forecasting.arima.ArimaModel",
    "statsforecast": "htsdl.forecasting.statsforecast_models.StatsForecastModel",
    "learned_adapter": "htsdl.forecasting.member_network.LearnedAdapter",
    "window_layout": "htsdl.forecasting.windows.Layout",
    "deepar": "htsdl.forecasting.deepar.DeepAR",
    "lstnet": "htsdl.forecasting.lstnet.LSTNet",
    # reconciliation
    "top_down": "htsdl.reconciliation.top_down.TopDown",
    "middle_out": "htsdl.reconciliation.top_down.MiddleOut",
    "learned": "htsdl.reconciliation.learned.Learned",
    "ols": "htsdl.reconciliation.minimum_trace.OLS",
    "wls_struct": "htsdl.reconciliation.minimum_trace.StructuralWLS",
    "wls_var": "htsdl.reconciliation.minimum_trace.VarianceWLS",
    "mint_sample": "htsdl.reconciliation.minimum_trace.SampleMinT",
    "mint_robust": "htsdl.reconciliation.robust.RobustMinT",
    "mint_shrink": "htsdl.reconciliation.minimum_trace.ShrunkMinT",
    "bottom_up": "htsdl.reconciliation.bottom_up.BottomUp",
    "unreconciled": "htsdl.reconciliation.bottom_up.Unreconciled",
    "kalman": "htsdl.reconciliation.kalman.Kalman",
    "mint_block": "htsdl.reconciliation.block_shrinkage.BlockMinT",
    "sparse_fused": "htsdl.reconciliation.sparse_fused.SparseFused",
    # pipeline
    "end_to_end": "htsdl.pipeline.end_to_end.EndToEnd",
    "pipeline": "htsdl.pipeline.pipeline.Pipeline",
    "span_models": "htsdl.pipeline.temporal.SpanModels",
}
