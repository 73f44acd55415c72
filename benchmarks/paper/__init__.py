"""The protocol of the CTbADE paper, and the comparison that it lacks."""
