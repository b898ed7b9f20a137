"""Runs a program one thread at a time, and makes two of its operations follow a schedule.

All of it runs in the middle of the program, and so keeps the rules at the head of
describing/describer.py.
"""
