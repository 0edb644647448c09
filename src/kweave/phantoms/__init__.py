"""Objects to image, and the physics that turns them into data."""
