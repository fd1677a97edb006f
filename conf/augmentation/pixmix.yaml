# crop_flip, and PixMix (Hendrycks et al., 2022).
_target_: oodlo.data.augmentation.PixMix
path: null # The images to mix in. OpenOOD's are ${paths.data}/benchmark_imglist/cifar10/fractals_fvis.txt.
rounds: 4
beta: 3.0
severity: 3.0
