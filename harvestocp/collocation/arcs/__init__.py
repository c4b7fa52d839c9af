"""The search for the arcs on which the exact solve succeeds: by repair, and by continuation."""
