"""Surface meshes. Each format gives `Polygons`, which `read_surface` cuts into triangles."""
