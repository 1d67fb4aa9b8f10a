_target_: drss_dl.L2Ball
radius: ${S}
