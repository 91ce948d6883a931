"""The mean channel of a gate problem, from its k initial states to the same k at the last time.

`channel_table` tries the methods in turn, and `choi` defines what each of them returns.
"""
