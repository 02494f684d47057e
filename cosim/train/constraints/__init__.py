"""What training must keep: the minimum damping, a certificate, and a budget for mileage."""
