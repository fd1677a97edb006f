validation: openimage_o_validation
test: []
sets:
  openimage_o_validation:
    _target_: oodlo.data.openood_list
    file: ${data.benchmark}/val_openimage_o.txt
  ssb_hard:
    _target_: oodlo.data.openood_list
    file: ${data.benchmark}/test_ssb_hard.txt
  ninco:
    _target_: oodlo.data.openood_list
    file: ${data.benchmark}/test_ninco.txt
  inaturalist:
    _target_: oodlo.data.openood_list
    file: ${data.benchmark}/test_inaturalist.txt
  textures:
    _target_: oodlo.data.openood_list
    file: ${data.benchmark}/test_textures.txt
    images: images_classic
  openimage_o:
    _target_: oodlo.data.openood_list
    file: ${data.benchmark}/test_openimage_o.txt
groups:
  near: [ssb_hard, ninco]
  far: [inaturalist, textures, openimage_o]
