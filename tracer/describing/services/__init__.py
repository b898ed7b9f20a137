"""What the recorder knows of web frameworks, ORMs and the drivers of stores.

All of it runs in the middle of the program, under the rules of describer.py, except that it reads
the attributes of those libraries' objects.
"""
