"""Independent elements or hidden chains: sum them out, move what they share, and draw them back."""
