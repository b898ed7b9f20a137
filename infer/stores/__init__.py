"""What statements mean: which rows, columns and keys they use, and which constraints hold."""
