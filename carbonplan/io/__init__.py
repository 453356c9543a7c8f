"""Files in and out: networks, tables of caps and factors, and the output folder."""
