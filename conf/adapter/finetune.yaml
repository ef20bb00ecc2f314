_target_: htsdl.adapting.finetune.Finetune
barycenters: false
