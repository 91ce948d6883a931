"""The plain JSON that `annotate` attaches to a program."""
