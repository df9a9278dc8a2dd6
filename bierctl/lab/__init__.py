"""A whole BIER domain on one machine, made of network namespaces and veths."""
