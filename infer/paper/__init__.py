"""The paper rules: sections 5 to 7 of the atomic-sets paper, as written."""
