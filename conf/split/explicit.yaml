method: explicit
parts: ??? # The classes that each member leaves out, by name or number.
k: null # The number of parts.
