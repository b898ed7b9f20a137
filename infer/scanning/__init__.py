"""The first pass over a trace: the names, the tasks and the shared objects that replay needs."""
