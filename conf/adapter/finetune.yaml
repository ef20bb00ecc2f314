_target_: htsdl.forecasting.finetune.Finetune
barycenters: false
