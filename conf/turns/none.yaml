# Pictures stay upright.
outputs: null
