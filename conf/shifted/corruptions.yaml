# The test images under each of oodlo's corruptions.
corruptions: [blur, noise, jpeg, brightness]
