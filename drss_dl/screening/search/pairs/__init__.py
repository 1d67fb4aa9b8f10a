"""The search for rectangles."""
