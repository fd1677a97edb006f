# @package _global_
data:
  name: folder
  _target_: oodlo.data.folder
  root: ??? # A folder, an .npz file or an image list.
  test: null # The test images, if they are not under the root. Without any, some are held out of training.
  test_fraction: 0.2
  image_size: null # A side or [height,width]. With null, a backbone's own, or the pictures' usual side up to 64.
  channels: null # 1 or 3. With null, an array's own, and RGB for pictures.
  validation_fraction: 0.1 # For choosing epochs, and for calibrating a bundle.
  validation_seed: 0
  crop_padding: 4
  flip: true # Turn this off if a mirrored image belongs to another class.

trainer:
  max_epochs: 30
