# @package _global_
data:
  name: folder
  _target_: oodlo.data.folder
  root: ??? # A folder, a zip or tar file, a CSV table, an image list or an .npz file.
  layout: null # arrays, defects, mvtec, splits, table, class_splits or classes. With null, the first of these that fits.
  test: null # The test images, if they are not under the root. Without any, some are held out of training.
  validation: null # The validation images, in the same way.
  class_level: null # Which of nested folders are the classes: 1, 2, ... or last.
  label_column: null # Of a table, where it is not clear.
  similar_names: refuse # Or merge, or keep, for class names that differ only in case, spaces or Unicode form.
  group_by: null # A table's column, or a regular expression on the paths. Each group stays within one split.
  find_scenes: true # Without group_by, also keep together the images that seem to show one scene.
  test_fraction: 0.2 # With 0, all images are put to use, and the detector can be exported but not evaluated.
  as_published: false # Keep test and OOD images that are copies of training images, as a benchmark's figures do.
  image_size: null # A side or [height,width]. With null, a backbone's own, or the images' usual side up to 64.
  channels: null # 1 or 3. With null, an array's own, and RGB for images.
  validation_fraction: 0.1 # For choosing epochs, and for calibrating a bundle.
  validation_seed: 0
  crop_padding: 4
  flip: true # Turn this off if a mirrored image belongs to another class.

trainer:
  max_epochs: 30
