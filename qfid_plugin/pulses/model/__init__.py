"""A program on a device under control noise."""
