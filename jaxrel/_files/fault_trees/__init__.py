"""Fault trees in the formats of other programs. Each becomes the same classes that Python and TOML use.

open_psa.py     reads an Open-PSA model, and calls the next five
xml_files.py    parses its files, and follows their includes
definitions.py  finds what a name or a path refers to
stochastic.py   turns the probability of a basic event into a `Term`
expressions.py  evaluates a term, at other times and for random draws
event_lives.py  turns a term that depends on time into a life
galileo.py      reads a static Galileo tree
logic.py        turns a gate of either format into a diagram
"""
