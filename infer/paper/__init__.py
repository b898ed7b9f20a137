"""The paper rules: sections 5 to 7 of "Automated Inference of Atomic Sets"."""
