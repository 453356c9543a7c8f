"""From a network to a verified result: options, methods, verification and writing back."""
