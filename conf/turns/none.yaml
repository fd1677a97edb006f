# Images stay upright.
outputs: null
