"""ABIDE I, as the Preprocessed Connectomes Project serves it."""
