# The paper's benchmark.
validation: isun
test: [tin_crop, tin_resize, lsun_crop, lsun_resize, uniform, gaussian]
