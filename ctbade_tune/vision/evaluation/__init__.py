"""After the search: finalists, retraining, the test figures and Grad-CAM."""
