"""The classes of road, in OpenStreetMap's words, and their speeds."""

import numpy as np

# Positions in `HIGHWAYS`. The perceptrons tell the first five apart.
MOTORWAY, PRIMARY, SECONDARY, TERTIARY, RESIDENTIAL = range(5)
SERVICE = 5
# In km/h: usual speeds of travel, not limits.
SPEEDS_KPH = {
    "motorway": 100.0,
    "primary": 65.0,
    "secondary": 55.0,
    "tertiary": 40.0,
    "residential": 25.0,
    "service": 15.0,
    "motorway_link": 50.0,
    "primary_link": 40.0,
    "secondary_link": 35.0,
    "tertiary_link": 30.0,
}
HIGHWAYS = np.array(list(SPEEDS_KPH), object)
FIRST_LINK = list(SPEEDS_KPH).index("motorway_link")
# A road's class depends on what lies this far along it, so a block needs a margin of this width.
FAR_M = 500.0
