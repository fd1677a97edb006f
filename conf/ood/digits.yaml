validation: validation_patches
test: [unseen_digits, photo_patches, uniform, gaussian]
from_data: false
