"""Phase space, frames, transforms, volumes and units."""
