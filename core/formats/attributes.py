"""The extra bytes that FW Species writes: type and description (31 characters at most)."""

ATTRIBUTES = {
    "echo_amplitude": ("f4", "Peak above the floor, linear"),
    "echo_width": ("f4", "Full width at half maximum, ns"),
    "echo_energy": ("f4", "Area of the echo, counts x ns"),
    "echo_range": ("f4", "Distance from the scanner, m"),
    "range_sigma": ("f4", "Standard error of range, m"),
    "echo_saturated": ("u1", "1 if the digitiser clipped it"),
    "outgoing_energy": ("f4", "Area of the outgoing pulse"),
    "outgoing_width": ("f4", "Width of the outgoing pulse, ns"),
    "echo_linearity": ("f4", "Lookup table's factor, echo"),
    "outgoing_linearity": ("f4", "Lookup table's factor, outgoing"),
    "cal_intensity": ("f4", "Best calibrated echo strength"),
    "cal_width": ("f4", "Echo width over outgoing width"),
    "cal_reflectance": ("f4", "Apparent reflectance, 1 = white"),
    "cross_section": ("f4", "Backscatter cross-section, m2"),
    "backscatter_coeff": ("f4", "Cross-section per footprint"),
    "cal_flags": ("u1", "Corrections that were missed"),
    "HeightAboveGround": ("f4", "Height above the ground, m"),
    "tree_id": ("u4", "Tree number, 0 for none"),
}

TREE_ID_NAMES = ("tree_id", "crown_id", "segment_id", "ClusterID")
"""What programs call the number of a tree. By `plain_name`, the first is also lidR's treeID."""


def plain_name(name: str) -> str:
    return name.lower().replace(" ", "").replace("_", "")
