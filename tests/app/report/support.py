"""Reading a report's data back."""

import base64
import json
import re

import numpy as np


def data_of(path):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', path.read_text("utf-8"))[1])


def unpack(packed):
    return np.frombuffer(base64.b64decode(packed["data"]), packed["type"])


def nodes_of(scene):
    """Each node's coordinates."""
    points = unpack(scene["points"]).reshape(-1, scene["dim"]) + np.array(scene["origin"])
    return points[unpack(scene["nodePoints"])]


def values_of(scene, field=0, step=0):
    field = scene["fields"][field]
    stored, width = scene["values"][field["frames"][step]], len(field["components"])
    levels, changes = (unpack(stored[key]).reshape(-1, width) for key in ("levels", "changes"))
    return levels[unpack(scene["nodeRegions"])] + changes
