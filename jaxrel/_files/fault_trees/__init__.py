"""Fault trees in the formats of other programs.

`open_psa.load` parses the XML and turns the gates into a diagram. The probability of each basic
event becomes an `expressions.Term`, and `expressions.life_of` turns that into a life. If any event
depends on time, `missions`, one folder up, makes the system from those lives.
"""
